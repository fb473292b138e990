//! The machines that QEMU emulates for each architecture.

use anyhow::Result;
use baton_vm::Kernel;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Platform {
    Amd64,
    Arm64,
    Armhf,
}

impl Platform {
    pub fn kernel(self) -> Result<Kernel> {
        match self {
            Self::Amd64 => Kernel::cached("linux-image-amd64", "amd64"),
            Self::Arm64 => Kernel::cached("linux-image-arm64", "arm64"),
            Self::Armhf => Kernel::cached("linux-image-armmp", "armhf"),
        }
    }

    /// The start of QEMU's command line. The ARM processors are those of the Raspberry Pi 3 and 2.
    pub fn emulator(self) -> &'static str {
        match self {
            Self::Amd64 => "qemu-system-x86_64 -cpu qemu64,+rdrand",
            Self::Arm64 => "qemu-system-aarch64 -machine virt -cpu cortex-a53",
            Self::Armhf => "qemu-system-arm -machine virt,highmem=off -cpu cortex-a7",
        }
    }

    pub fn console(self) -> &'static str {
        match self {
            Self::Amd64 => "ttyS0",
            Self::Arm64 | Self::Armhf => "ttyAMA0",
        }
    }
}
