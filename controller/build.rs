//! Builds the eBPF programs in `ebpf/`, and names the object in `BATON_EBPF` for the binary to embed.

use std::{
    env,
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

use object::{
    build::elf::{Builder, SectionData},
    elf::SHT_STRTAB,
};

/// Debian's and Ubuntu's compiler, for which `core` is packaged ready-built for BPF.
const SYSTEM_RUSTC: &str = "/usr/bin/rustc";

const SET_UP: &str = "run `cargo xtask setup` in a checkout of Baton, or";

fn main() -> ExitCode {
    match build() {
        Ok(object) => {
            println!("cargo::rustc-env=BATON_EBPF={}", object.display());
            ExitCode::SUCCESS
        }
        Err(message) => {
            eprintln!("cannot build the eBPF programs: {message}");
            ExitCode::FAILURE
        }
    }
}

fn build() -> Result<PathBuf, String> {
    // The packet tests use this script too, from another depth.
    let package = PathBuf::from(variable("CARGO_MANIFEST_DIR")?);
    let source = package.ancestors().map(|dir| dir.join("ebpf")).find(|dir| dir.is_dir()).ok_or("ebpf/ is missing")?;
    for input in ["src", "Cargo.toml", "Cargo.lock", ".cargo/config.toml", "../maps-schema/src"] {
        println!("cargo::rerun-if-changed={}", source.join(input).display());
    }
    let out_dir = PathBuf::from(variable("OUT_DIR")?);
    let is_big_endian = variable("CARGO_CFG_TARGET_ENDIAN")? == "big";
    let target = if is_big_endian { "bpfeb-unknown-none" } else { "bpfel-unknown-none" };
    // Beside the profiles' directories and not inside one, so that they all share one build.
    let triple = variable("TARGET")?;
    let is_top = |dir: &&Path| dir.join("CACHEDIR.TAG").exists() && !dir.ends_with(&triple);
    let target_dir = out_dir.ancestors().find(is_top).unwrap_or(&out_dir).join("ebpf");

    if Command::new("bpf-linker").arg("--version").output().is_err() {
        return Err(format!("bpf-linker is not installed; {SET_UP} `cargo install bpf-linker@0.10.4 --locked`"));
    }
    let mut cargo = Command::new(variable("CARGO")?);
    cargo.current_dir(source).args(["build", "--release", "--locked", "--target", target, "--target-dir"]);
    cargo.arg(&target_dir).env("RUSTC_BOOTSTRAP", "1");
    // These are meant for the controller, and would override ebpf/.cargo/config.toml or turn the build into a lint.
    for name in ["CARGO_ENCODED_RUSTFLAGS", "RUSTFLAGS", "RUSTC_WORKSPACE_WRAPPER", "CARGO_BUILD_BUILD_DIR"] {
        cargo.env_remove(name);
    }
    choose_compiler(&mut cargo, target)?;
    let status = cargo.status().map_err(|error| format!("cannot run cargo: {error}"))?;
    if !status.success() {
        return Err("cargo failed; its messages are above".into());
    }

    let built = target_dir.join(target).join("release/libbaton_ebpf.so");
    let elf = fs::read(&built).map_err(|error| format!("cannot read {}: {error}", built.display()))?;
    let stripped = strip_dwarf(&elf).map_err(|error| format!("cannot strip {}: {error}", built.display()))?;
    let object = out_dir.join("baton-ebpf.o");
    fs::write(&object, stripped).map_err(|error| format!("cannot write {}: {error}", object.display()))?;
    Ok(object)
}

fn variable(name: &str) -> Result<OsString, String> {
    env::var_os(name).ok_or_else(|| format!("cargo did not set {name}"))
}

/// BPF needs a `core`: built from the source that this toolchain has, or ready-built for the system's compiler.
fn choose_compiler(cargo: &mut Command, target: &str) -> Result<(), String> {
    let has = |rustc: &Path, part: &str| {
        let sysroot = Command::new(rustc).args(["--print", "sysroot"]).output();
        sysroot.is_ok_and(|output| {
            Path::new(String::from_utf8_lossy(&output.stdout).trim()).join("lib/rustlib").join(part).exists()
        })
    };
    let rustc = PathBuf::from(variable("RUSTC")?);
    if has(&rustc, target) {
        cargo.env("RUSTC", rustc);
    } else if has(&rustc, "src/rust/library/core") {
        cargo.env("RUSTC", rustc).arg("-Zbuild-std=core");
    } else if has(Path::new(SYSTEM_RUSTC), target) {
        cargo.env("RUSTC", SYSTEM_RUSTC);
    } else {
        return Err(format!(
            "no compiler has a core library for {target}; {SET_UP} `rustup component add rust-src`, or \
             `apt-get install rustc-web libstd-rust-web-dev-bpf`"
        ));
    }
    Ok(())
}

/// Removes the DWARF sections of an ELF object. They are most of its size, and were needed only to make BTF.
fn strip_dwarf(elf: &[u8]) -> object::build::Result<Vec<u8>> {
    let mut builder = Builder::read(elf)?;
    for section in &mut builder.sections {
        section.delete = section.name.starts_with(b".debug") || section.name.starts_with(b".rel.debug");
    }
    // LLVM puts the sections' names into the symbols' string table, but the builder wants a table for each.
    let names = builder.sections.add();
    (names.name, names.sh_type, names.data) = (".shstrtab".into(), SHT_STRTAB, SectionData::SectionString);
    let mut stripped = Vec::new();
    builder.write(&mut stripped)?;
    Ok(stripped)
}
