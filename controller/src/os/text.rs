//! Turns a file that a person saved into plain text, whatever editor they used.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Result, anyhow, ensure};

/// Far more than any real config; a wrong path such as /dev/zero is refused at once.
const MAX_FILE_BYTES: usize = 256 << 10;

pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_FILE_BYTES, "it is larger than {} KiB; is it the right file?", MAX_FILE_BYTES >> 10);
    decode(&bytes)
}

/// Takes UTF-8 and UTF-16, with or without a byte-order mark, and any line ending.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(anyhow!("it is UTF-32; save it as UTF-8")),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            anyhow!("line {}: not UTF-8; save the file as UTF-8", line_at(bytes, error.utf8_error().valid_up_to()))
        })?,
    };
    // Control-Z ends a file on DOS, and text pasted from a web page has no-break spaces.
    let text = text.trim_end_matches('\u{1a}').replace(['\u{feff}', '\u{200b}'], "").replace('\u{a0}', " ");
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// The number of the line that holds this byte, from 1.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| odd.is_empty()).ok_or_else(|| anyhow!("it is neither UTF-8 nor UTF-16; save it as UTF-8"))
}
