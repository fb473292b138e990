//! Follows a path through imports and re-exports to the module that defines what it names.

use crate::source::{Binding, Crate, Segments};

/// The modules that a path, written in `module`, leads through. It ends with the one that defines the item, and is
/// empty for an item of another crate.
pub fn modules_behind(source: &Crate, module: &[String], path: &[String]) -> Vec<Segments> {
    let mut resolver = Resolver { source, in_progress: Vec::new() };
    resolver.path(module, path).map(|found| found.passed).unwrap_or_default()
}

struct Found {
    /// Set if the path names a module, so that further segments are looked up in it.
    module: Option<Segments>,
    passed: Vec<Segments>,
}

struct Resolver<'a> {
    source: &'a Crate,
    /// The lookups under way. Imports may refer to themselves, as `use anyhow::anyhow` does.
    in_progress: Vec<(Segments, String)>,
}

impl Resolver<'_> {
    fn path(&mut self, from: &[String], path: &[String]) -> Option<Found> {
        let (mut scope, mut passed) = (from.to_vec(), Vec::new());
        for (index, segment) in path.iter().enumerate() {
            match segment.as_str() {
                "crate" => scope.clear(),
                "super" => drop(scope.pop()),
                "self" => {}
                name => {
                    let found = self.name(&scope, name, from);
                    if found.is_none() && index == 0 {
                        return None;
                    }
                    // What is not found inside a module of this crate was defined there by a macro.
                    let found = found.unwrap_or(Found { module: None, passed: Vec::new() });
                    passed.push(scope);
                    passed.extend(found.passed);
                    let Some(module) = found.module else { return Some(Found { module: None, passed }) };
                    scope = module;
                }
            }
        }
        passed.push(scope.clone());
        Some(Found { module: Some(scope), passed })
    }

    /// What `name` means in `scope`, to code in the module `viewer`.
    fn name(&mut self, scope: &[String], name: &str, viewer: &[String]) -> Option<Found> {
        let child = [scope, &[name.to_owned()]].concat();
        if self.source.modules.contains_key(&child) {
            return Some(Found { module: Some(child), passed: Vec::new() });
        }
        let lookup = (scope.to_vec(), name.to_owned());
        if self.in_progress.contains(&lookup) {
            return None;
        }
        self.in_progress.push(lookup);
        let found = self.binding(scope, name, viewer);
        self.in_progress.pop();
        found
    }

    fn binding(&mut self, scope: &[String], name: &str, viewer: &[String]) -> Option<Found> {
        let module = &self.source.modules[scope];
        let is_visible = |binding: &&Binding| !binding.is_private || viewer.starts_with(scope);
        if let Some(binding) = module.names.get(name).filter(is_visible) {
            let imported = binding.import.as_ref().and_then(|path| self.path(scope, path));
            return imported.or(Some(Found { module: None, passed: Vec::new() }));
        }
        module.globs.iter().filter(is_visible).find_map(|glob| {
            let exporter = self.path(scope, glob.import.as_ref()?)?.module?;
            let mut found = self.name(&exporter, name, scope)?;
            found.passed.insert(0, exporter);
            Some(found)
        })
    }
}
