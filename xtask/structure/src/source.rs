//! Reads a crate into its modules: what each defines, imports and mentions. Two things are left out: code that
//! only tests compile, and `compat.rs`, which stands outside the layers and holds the names of earlier releases.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Field, Ident, ImplItem, Item, ItemUse, UseTree, Variant, Visibility};

/// The segments of a path. That of a module starts below the crate's root, which is the empty path.
pub type Segments = Vec<String>;

#[derive(Default)]
pub struct Crate {
    pub modules: BTreeMap<Segments, Module>,
}

#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    /// The names in the module's scope, other than those of child modules.
    pub names: BTreeMap<String, Binding>,
    /// Each `use path::*`.
    pub globs: Vec<Binding>,
    /// Every path in the module's code, those of its imports included.
    pub mentions: Vec<Mention>,
    /// The names that the module's code introduces, other than those of variables.
    pub declarations: Vec<Declaration>,
}

pub struct Declaration {
    pub name: String,
    pub line: usize,
    /// False for a field or a variant.
    pub can_be_aliased: bool,
}

pub struct Binding {
    /// The path of an import, and `None` for an item that is defined here.
    pub import: Option<Segments>,
    pub is_private: bool,
}

pub struct Mention {
    pub path: Segments,
    pub line: usize,
}

impl Crate {
    pub fn read(root: &Path) -> Result<Self> {
        let mut source = Self::default();
        source.read_file(Segments::new(), root, root.parent().context("a crate's root is a file")?)?;
        Ok(source)
    }

    /// `folder` holds the files of the module's children.
    fn read_file(&mut self, path: Segments, file: &Path, folder: &Path) -> Result<()> {
        let text = fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
        let syntax = syn::parse_file(&text).with_context(|| format!("cannot parse {}", file.display()))?;
        self.read_items(path, &syntax.items, file, folder)
    }

    fn read_items(&mut self, path: Segments, items: &[Item], file: &Path, folder: &Path) -> Result<()> {
        let mut module = Module { file: file.to_owned(), ..Module::default() };
        for item in items.iter().filter(|item| !is_for_tests(item)) {
            let Item::Mod(child) = item else {
                module.define(item);
                module.visit_item(item);
                continue;
            };
            let name = child.ident.to_string();
            if name == "compat" {
                continue;
            }
            module.declare(&child.ident, true);
            let folder = folder.join(&name);
            let path = [path.clone(), vec![name]].concat();
            match &child.content {
                Some((_, items)) => self.read_items(path, items, file, &folder)?,
                None if folder.join("mod.rs").exists() => self.read_file(path, &folder.join("mod.rs"), &folder)?,
                None => self.read_file(path, &folder.with_extension("rs"), &folder)?,
            }
        }
        self.modules.insert(path, module);
        Ok(())
    }
}

impl Module {
    fn define(&mut self, item: &Item) {
        let (name, visibility) = match item {
            Item::Const(item) => (&item.ident, &item.vis),
            Item::Enum(item) => (&item.ident, &item.vis),
            Item::Fn(item) => (&item.sig.ident, &item.vis),
            Item::Static(item) => (&item.ident, &item.vis),
            Item::Struct(item) => (&item.ident, &item.vis),
            Item::Trait(item) => (&item.ident, &item.vis),
            Item::Type(item) => (&item.ident, &item.vis),
            Item::Union(item) => (&item.ident, &item.vis),
            Item::Macro(item) => return self.define_in_macro(item.mac.tokens.clone()),
            _ => return,
        };
        self.names.insert(name.to_string(), Binding { import: None, is_private: is_private(visibility) });
        self.declare(name, true);
    }

    fn declare(&mut self, name: &Ident, can_be_aliased: bool) {
        self.declarations.push(Declaration { name: name.to_string(), line: name.span().start().line, can_be_aliased });
    }

    /// Macros are not expanded, but those that define an item usually spell out its keyword and its name.
    fn define_in_macro(&mut self, tokens: TokenStream) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        for pair in tokens.windows(2) {
            if let [TokenTree::Ident(keyword), TokenTree::Ident(name)] = pair
                && ["const", "enum", "fn", "static", "struct", "type"].iter().any(|word| keyword == word)
            {
                self.names.entry(name.to_string()).or_insert(Binding { import: None, is_private: false });
            }
        }
    }

    fn import(&mut self, mut path: Segments, tree: &UseTree, is_private: bool) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree, is_private);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.import(path.clone(), tree, is_private);
                }
                return;
            }
            UseTree::Glob(glob) => {
                self.mentions.push(Mention { path: path.clone(), line: glob.star_token.span.start().line });
                return self.globs.push(Binding { import: Some(path), is_private });
            }
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        self.mentions.push(Mention { path: path.clone(), line: last.span().start().line });
        if let Some(name) = alias.or_else(|| path.last().cloned()) {
            self.names.entry(name).or_insert(Binding { import: Some(path), is_private });
        }
    }

    fn mention(&mut self, segments: &[&Ident]) {
        let Some(first) = segments.first() else { return };
        // A lone word in lower case is most often a variable, which may share its name with a module.
        if segments.len() > 1 || first.to_string().starts_with(char::is_uppercase) {
            let path = segments.iter().map(ToString::to_string).collect();
            self.mentions.push(Mention { path, line: first.span().start().line });
        }
    }

    /// Finds the paths among a macro's tokens, which have no grammar.
    fn mention_in_macro(&mut self, tokens: TokenStream) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let (mut segments, mut colons) = (Vec::new(), 0);
        for token in &tokens {
            match token {
                TokenTree::Punct(punct) if punct.as_char() == ':' => colons += 1,
                TokenTree::Ident(word) if colons == 2 => {
                    segments.push(word);
                    colons = 0;
                }
                _ => {
                    self.mention(&segments);
                    (segments, colons) = (Vec::new(), 0);
                    match token {
                        TokenTree::Ident(word) => segments.push(word),
                        TokenTree::Group(group) => self.mention_in_macro(group.stream()),
                        _ => {}
                    }
                }
            }
        }
        self.mention(&segments);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.import(Segments::new(), &item.tree, is_private(&item.vis));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mention(&path.segments.iter().map(|segment| &segment.ident).collect::<Vec<_>>());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.mention_in_macro(call.tokens.clone());
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        match item {
            ImplItem::Const(constant) => self.declare(&constant.ident, true),
            ImplItem::Fn(method) => self.declare(&method.sig.ident, true),
            _ => {}
        }
        visit::visit_impl_item(self, item);
    }

    fn visit_field(&mut self, field: &Field) {
        if let Some(name) = &field.ident {
            self.declare(name, false);
        }
        visit::visit_field(self, field);
    }

    fn visit_variant(&mut self, variant: &Variant) {
        self.declare(&variant.ident, false);
        visit::visit_variant(self, variant);
    }

    /// The path in `pub(in path)` says who may use an item, and not what the item uses.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn is_private(visibility: &Visibility) -> bool {
    matches!(visibility, Visibility::Inherited)
}

fn is_for_tests(item: &Item) -> bool {
    let attributes = match item {
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Mod(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => return false,
    };
    attributes.iter().any(|attribute: &Attribute| {
        let is_cfg_test =
            attribute.path().is_ident("cfg") && attribute.parse_args().is_ok_and(|it: Ident| it == "test");
        is_cfg_test || attribute.path().is_ident("test")
    })
}
