//! Which sibling modules use which, and the two rules for that: no circle, and no use of a higher layer.
//!
//! A module counts together with everything below it. A parent and its children may use each other.

use std::collections::{BTreeMap, BTreeSet};

use crate::resolve::modules_behind;
use crate::source::{Crate, Segments};

pub struct Imports {
    /// For a user and the sibling that it uses, the first place that does so.
    uses: BTreeMap<(Segments, Segments), String>,
    top_modules: Vec<String>,
}

impl Imports {
    pub fn of(source: &Crate) -> Self {
        let mut uses = BTreeMap::new();
        for (user, module) in &source.modules {
            for mention in &module.mentions {
                for used in modules_behind(source, user, &mention.path) {
                    // Where the two paths part, they name a pair of siblings.
                    if let Some(depth) = user.iter().zip(&used).position(|(a, b)| a != b) {
                        let place =
                            || format!("{}:{}: {}", module.file.display(), mention.line, mention.path.join("::"));
                        uses.entry((user[..=depth].to_vec(), used[..=depth].to_vec())).or_insert_with(place);
                    }
                }
            }
        }
        let top_modules = source.modules.keys().filter(|path| path.len() == 1).flatten().cloned().collect();
        Self { uses, top_modules }
    }

    /// Describes each group of siblings that all depend on each other.
    pub fn circles(&self) -> Vec<String> {
        let mut groups: BTreeMap<BTreeSet<&Segments>, String> = BTreeMap::new();
        for ((user, used), place) in &self.uses {
            let reached = self.reached_from(used);
            if reached.contains(user) {
                let group = reached.into_iter().filter(|module| self.reached_from(module).contains(user)).collect();
                *groups.entry(group).or_default() += &format!("\n  {} uses {} at {place}", leaf(user), leaf(used));
            }
        }
        let describe = |(group, evidence): (BTreeSet<&Segments>, String)| {
            let names: Vec<_> = group.iter().map(|module| module.join("::")).collect();
            format!("{} import each other; move what they share into a module below them{evidence}", names.join(", "))
        };
        groups.into_iter().map(describe).collect()
    }

    /// Describes each top module that `layers` lacks, and each use of a module that comes later in it.
    pub fn against_layers(&self, layers: &[&str]) -> Vec<String> {
        let rank = |name: &str| layers.iter().position(|layer| *layer == name);
        let unlisted = self.top_modules.iter().filter(|name| rank(name).is_none());
        let mut problems: Vec<_> =
            unlisted.map(|name| format!("{name} is in no layer; move it into one of {}", layers.join(", "))).collect();
        for ((user, used), place) in &self.uses {
            if let ([user], [used]) = (user.as_slice(), used.as_slice())
                && rank(user).zip(rank(used)).is_some_and(|(user, used)| user < used)
            {
                problems.push(format!("{user} uses {used}, which is a higher layer, at {place}"));
            }
        }
        problems
    }

    /// Every sibling that `start` uses, directly or not.
    fn reached_from<'a>(&'a self, start: &'a Segments) -> BTreeSet<&'a Segments> {
        let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
        while let Some(module) = pending.pop() {
            for (user, used) in self.uses.keys() {
                if user == module && reached.insert(used) {
                    pending.push(used);
                }
            }
        }
        reached
    }
}

fn leaf(module: &Segments) -> &str {
    module.last().map_or("crate", String::as_str)
}
