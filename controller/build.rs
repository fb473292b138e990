//! Builds the eBPF programs in `ebpf/`, and names the object in `BATON_EBPF` for the binary to embed.

use std::{
    env,
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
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
    let stripped = strip_dwarf(&elf, is_big_endian).ok_or_else(|| format!("{} is not ELF", built.display()))?;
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

/// Empties the DWARF sections of a 64-bit ELF object. They are most of its size, and were needed only to make BTF.
/// Every section keeps its number, so nothing that refers to one changes.
fn strip_dwarf(elf: &[u8], is_big_endian: bool) -> Option<Vec<u8>> {
    // Offsets and sizes in the file header and in a section header.
    const FILE_HEADER: usize = 64;
    const TABLE_AT: usize = 0x28;
    const SECTION_COUNT: usize = 0x3c;
    const NAMES_INDEX: usize = 0x3e;
    const SECTION_HEADER: usize = 64;
    const TYPE: usize = 4;
    const OFFSET: usize = 0x18;
    const SIZE: usize = 0x20;
    const WITHOUT_BYTES: usize = 8;

    let read = |bytes: &[u8], at: usize, size: usize| {
        let digits = bytes.get(at..at + size)?.iter();
        let append = |number: usize, digit: &u8| number << 8 | usize::from(*digit);
        Some(if is_big_endian { digits.fold(0, append) } else { digits.rfold(0, append) })
    };
    let write = |bytes: &mut [u8], at: usize, number: usize| {
        let number = number as u64;
        bytes[at..at + 8].copy_from_slice(&if is_big_endian { number.to_be_bytes() } else { number.to_le_bytes() });
    };

    let table_size = read(elf, SECTION_COUNT, 2)? * SECTION_HEADER;
    let mut table = elf.get(read(elf, TABLE_AT, 8)?..)?.get(..table_size)?.to_vec();
    let names = elf.get(read(&table, read(elf, NAMES_INDEX, 2)? * SECTION_HEADER + OFFSET, 8)?..)?;
    let mut stripped = elf.get(..FILE_HEADER)?.to_vec();
    for section in table.chunks_mut(SECTION_HEADER).skip(1) {
        let name = names.get(read(section, 0, 4)?..)?;
        if name.starts_with(b".debug") || name.starts_with(b".rel.debug") {
            write(section, SIZE, 0);
        }
        let (offset, size) = (read(section, OFFSET, 8)?, read(section, SIZE, 8)?);
        write(section, OFFSET, stripped.len());
        if read(section, TYPE, 4)? != WITHOUT_BYTES {
            stripped.extend(elf.get(offset..offset + size)?);
        }
        stripped.resize(stripped.len().next_multiple_of(8), 0);
    }
    let table_at = stripped.len();
    write(&mut stripped, TABLE_AT, table_at);
    stripped.extend(table);
    Some(stripped)
}
