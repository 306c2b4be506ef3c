//! Reads text files as editors and spreadsheets really save them.

use crate::error::{Error, Result};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::io::Read;
use std::path::Path;

/// The file's text with `\n` line ends. An encoding that had to be assumed adds a warning.
pub fn read_text(path: &Path, limit: u64, warnings: &mut Vec<String>) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::in_file(path, format!("cannot read it: {cause}")))?;
    if bytes.len() as u64 > limit {
        return Err(Error::in_file(path, format!("larger than the limit of {} MiB", limit >> 20)));
    }
    let (text, assumed) = decode(&bytes).map_err(|cause| Error::in_file(path, cause))?;
    if assumed {
        warnings.push(format!("{} is not UTF-8, and was read as Windows-1252", path.display()));
    }
    Ok(text)
}

/// The text, and whether its encoding had to be assumed.
pub fn decode(bytes: &[u8]) -> std::result::Result<(String, bool), &'static str> {
    // The first bytes of a zip archive, as .xlsx and .ods are, and of the older .xls.
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("this is a spreadsheet or an archive, not text; export the sheet as CSV, and name that file");
    }
    let zeros = |parity: usize| bytes.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    let marked = Encoding::for_bom(bytes).or_else(|| {
        // Mostly-ASCII text in UTF-16 has a zero in every other byte.
        [(UTF_16LE, 1), (UTF_16BE, 0)].into_iter().find(|(_, at)| zeros(*at) * 4 > bytes.len()).map(|(e, _)| (e, 0))
    });
    let (text, assumed) = match (marked, std::str::from_utf8(bytes)) {
        (Some((encoding, mark)), _) => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
            (text.ok_or("its bytes are not valid in the encoding it is marked with; save it as UTF-8")?, false)
        }
        (None, Ok(text)) => (text.into(), false),
        (None, Err(_)) => (WINDOWS_1252.decode_without_bom_handling(bytes).0, true),
    };
    if text.contains('\0') {
        return Err("this is not text in UTF-8, UTF-16 or Windows-1252; save it as plain UTF-8 text");
    }
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok((text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"), assumed))
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        let utf16 =
            |mark: &str, bytes: fn(u16) -> [u8; 2]| format!("{mark}µ = 1\r\n").encode_utf16().flat_map(bytes).collect();
        let files: [Vec<u8>; 6] = [
            "\u{feff}µ = 1\n".into(),
            b"\xb5 = 1\r".into(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
        ];
        for bytes in files {
            assert_eq!(decode(&bytes).unwrap().0, "µ = 1\n");
        }
        assert!(decode(b"PK\x03\x04\0\0 a spreadsheet in a zip file").is_err());
    }
}
