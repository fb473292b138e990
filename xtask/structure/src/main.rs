//! `cargo xtask structure`: checks what the compiler does not about how the product's modules depend on each other.

mod imports;
mod resolve;
mod source;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;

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

/// Runs at the top of the checkout.
fn main() -> Result<ExitCode> {
    let mut problems = Vec::new();
    for (root, layers) in CRATES {
        let imports = Imports::of(&Crate::read(Path::new(root))?);
        problems.extend(imports.circles());
        if let Some(layers) = layers {
            problems.extend(imports.against_layers(layers));
        }
    }
    for problem in &problems {
        eprintln!("error: {problem}\n");
    }
    Ok(if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
