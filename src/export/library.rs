//! A build of the C library, and the platform that it is for.

use crate::error::{Error, Result};
use std::path::Path;

/// On this platform.
pub const FILE_NAME: &str = if cfg!(windows) {
    "nmpc_mads_c.dll"
} else if cfg!(target_os = "macos") {
    "libnmpc_mads_c.dylib"
} else {
    "libnmpc_mads_c.so"
};

pub struct Library {
    pub bytes: Vec<u8>,
    pub processor: &'static str,
    pub system: &'static str,
}

/// The processor and the system, from the header of a shared library in ELF, PE or Mach-O.
fn platform(bytes: &[u8]) -> Option<(&'static str, &'static str)> {
    let number = |at: usize, width: usize| {
        Some(bytes.get(at..at.checked_add(width)?)?.iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    };
    let (system, machine, [x86_64, aarch64]) = match bytes {
        [0x7f, b'E', b'L', b'F', ..] => ("linux", number(18, 2)?, [0x3e, 0xb7]),
        [b'M', b'Z', ..] => ("windows", number(number(0x3c, 4)?.checked_add(4)?, 2)?, [0x8664, 0xaa64]),
        [0xcf, 0xfa, 0xed, 0xfe, ..] => ("darwin", number(4, 4)?, [0x0100_0007, 0x0100_000c]),
        _ => return None,
    };
    [(x86_64, "x86_64"), (aarch64, "aarch64")].into_iter().find(|own| own.0 == machine).map(|own| (own.1, system))
}

impl Library {
    pub fn read(path: &Path) -> Result<Library> {
        let bytes = std::fs::read(path).map_err(|cause| Error::in_file(path, format!("cannot read it: {cause}")))?;
        let (processor, system) = platform(&bytes).ok_or_else(|| {
            Error::in_file(path, "this is not a shared library for Linux, Windows or macOS on x86-64 or 64-bit ARM")
        })?;
        // In parts, or else this program would hold the name too, and pass for the library.
        let name = ["nmpc", "controller", "open"].join("_");
        if !bytes.windows(name.len()).any(|window| window == name.as_bytes()) {
            return Err(Error::in_file(
                path,
                "this is not the C library of nmpc-mads, whose name has `nmpc_mads_c` in it",
            ));
        }
        Ok(Library { bytes, processor, system })
    }

    pub fn extension(&self) -> &'static str {
        match self.system {
            "windows" => "dll",
            "darwin" => "dylib",
            _ => "so",
        }
    }
}
