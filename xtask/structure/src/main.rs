//! `cargo xtask structure`: checks how the product's modules depend on each other, and the words in their names.

mod imports;
mod names;
mod resolve;
mod source;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};

use imports::Imports;
use source::Crate;

/// The root file of each crate of the product, and its top modules if they have an order. A module may use only those
/// that are listed before it.
const CRATES: &[(&str, Option<&[&str]>)] = &[
    ("maps-schema/src/lib.rs", None),
    ("ebpf/src/lib.rs", None),
    (
        "controller/proto/src/lib.rs",
        Some(&["api", "wire", "context", "transport", "link", "fabric", "clients", "gateway", "node"]),
    ),
    ("controller/model/src/lib.rs", None),
    ("controller/src/lib.rs", None),
];

/// The public items of the release that had the retired words.
const FIRST_API: &str = "tests/releases/0.1.0/api.rs";

/// Runs at the top of the checkout.
fn main() -> Result<ExitCode> {
    let api = fs::read_to_string(FIRST_API).with_context(|| format!("cannot read {FIRST_API}"))?;
    let released = api.split(|character: char| !character.is_alphanumeric() && character != '_').collect();
    let mut problems = Vec::new();
    for (root, layers) in CRATES {
        let source = Crate::read(Path::new(root))?;
        problems.extend(names::retired(&source, &released));
        let imports = Imports::of(&source);
        problems.extend(imports.circles());
        if let Some(layers) = layers {
            problems.extend(imports.against_layers(layers));
        }
    }
    for problem in &problems {
        eprintln!("error: {problem}");
    }
    Ok(if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
