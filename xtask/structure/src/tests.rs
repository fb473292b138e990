//! The checks, on small crates that are written for the purpose.

use std::fs;

use crate::imports::Imports;
use crate::names;
use crate::source::Crate;

fn read(files: &[(&str, &str)]) -> Crate {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    Crate::read(&folder.path().join("lib.rs")).unwrap()
}

/// The members of each circle in a crate of one file.
fn circles(text: &str) -> Vec<String> {
    let circles = Imports::of(&read(&[("lib.rs", text)])).circles();
    circles.iter().map(|circle| circle.split_once(" import each other").unwrap().0.to_owned()).collect()
}

/// A crate in which `b` uses `a`, with more code in its root and in `a`.
fn crate_with(root: &str, a: &str) -> String {
    format!(
        "{root} mod a {{ pub struct A; {a} }} mod b {{ use crate::a::A; pub struct B; made! {{ enum Made {{}} }} }}"
    )
}

#[test]
fn a_circle_is_found_however_the_path_is_written() {
    for (root, a) in [
        ("", "use crate::b::B;"),
        ("", "use super::{b::{self}};"),
        ("", "use crate::b::*;"),
        ("", "fn f() { use crate::b::B; }"),
        ("", "fn f(_: Vec<crate::b::B>) {}"),
        ("", "fn f() { println!(\"{:?}\", [super::b::B]); }"),
        ("", "mod inner { use super::super::b::B; }"),
        ("pub use b::B;", "use crate::B;"),
        ("pub use b::B as Renamed;", "use crate::Renamed;"),
        ("pub use b::*;", "use crate::B;"),
        ("pub use b::*;", "use crate::Made;"),
        ("use b::B;", "use super::*; fn f(_: B) {}"),
        ("use b as other;", "fn f(_: crate::other::B) {}"),
    ] {
        assert_eq!(circles(&crate_with(root, a)), ["a, b"], "{root} {a}");
    }
}

#[test]
fn what_is_no_dependency_makes_no_circle() {
    for (root, a) in [
        ("", ""),
        ("pub struct Shared(b::B);", "use crate::Shared;"),
        ("", "#[cfg(test)] mod tests { use crate::b::B; }"),
        ("", "use super::*; fn f(b: u8) -> u8 { b }"),
        ("mod compat { pub use crate::b::B as Old; }", "pub use crate::compat::Old;"),
        ("", "use anyhow::anyhow; use elsewhere::b::B;"),
        ("pub use b::*; pub use a::*;", "fn f(_: crate::A) {}"),
    ] {
        assert_eq!(circles(&crate_with(root, a)), [""; 0], "{root} {a}");
    }
}

#[test]
fn a_long_circle_deep_in_the_files_is_shown_with_its_places() {
    let source = read(&[
        ("lib.rs", "mod top;"),
        ("top/mod.rs", "mod a; mod b; mod c; mod bystander;"),
        ("top/a.rs", "mod inner;"),
        ("top/a/inner.rs", "\n\nuse crate::top::b::B;"),
        ("top/b.rs", "use super::c::C; pub struct B;"),
        ("top/c.rs", "use super::{a, bystander}; pub struct C;"),
        ("top/bystander.rs", ""),
    ]);
    let [circle] = &Imports::of(&source).circles()[..] else { panic!("there is one circle") };
    assert!(circle.starts_with("top::a, top::b, top::c import each other"), "{circle}");
    assert!(circle.contains("top/a/inner.rs:3: crate::top::b::B") && circle.lines().count() == 4, "{circle}");
}

#[test]
fn a_layer_uses_only_those_before_it() {
    let imports = Imports::of(&read(&[("lib.rs", &crate_with("", ""))]));
    assert_eq!(imports.against_layers(&["a", "b"]), [""; 0]);
    assert!(imports.against_layers(&["b", "a"]).concat().starts_with("b uses a, which is a higher layer"));
    assert!(imports.against_layers(&["a"]).concat().starts_with("b is in no layer"));
}

#[test]
fn a_retired_word_is_allowed_only_where_a_release_needs_it() {
    let found = |text| names::retired(&read(&[("lib.rs", text)]), &["Poke", "said"].into()).len();
    for text in [
        "mod lobby {}",
        "struct OwnerFunerals;",
        "const MAX_LETTER_BYTES: usize = 1;",
        "impl A { fn take_wards() {} }",
        "struct A { dice: u8 }",
        "enum A { Nudge }",
        "struct Poke;",
    ] {
        assert_eq!(found(text), 1, "{text}");
    }
    for text in ["enum A { Poke { said: u8 } }", "mod compat { struct Desk; }", "fn forward_duration(address: u8) {}"] {
        assert_eq!(found(text), 0, "{text}");
    }
}
