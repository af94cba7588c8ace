//! Turns a file's bytes into text, however its editor saved it. Pure.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is cut off or is not text; save it again as UTF-8")]
pub struct NotText;

/// Reads UTF-8, UTF-16 or Windows-1252. Every line of the result ends in `\n` alone.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (encoding, start) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        (None, [1..=255, 0, ..]) => (UTF_16LE, 0),
        (None, [0, 1..=255, ..]) => (UTF_16BE, 0),
        (None, _) => match std::str::from_utf8(bytes) {
            Err(error) if error.error_len().is_some() => (WINDOWS_1252, 0),
            _ => (encoding_rs::UTF_8, 0),
        },
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[start..]);
    let text = text.filter(|text| !text.contains('\0')).ok_or(NotText)?;
    // Joining two marked files leaves a mark in the middle, and DOS ended files with Ctrl-Z.
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{feff}', '\x1a'], ""))
}

/// The 1-based line of a byte offset.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        let units = || "a = é\r\n".encode_utf16();
        let little: Vec<u8> = units().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = units().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            "\u{feff}a = é\r".as_bytes().to_vec(),
            b"a = \xe9\r\n".to_vec(),
            [b"\xff\xfe", &little[..]].concat(),
            [b"\xfe\xff", &big[..]].concat(),
            little,
            big,
        ] {
            assert_eq!(decode(&bytes).as_deref(), Ok("a = é\n"), "{bytes:?}");
        }
    }

    #[test]
    fn binary_and_cut_off_files_are_refused() {
        assert_eq!(decode(b"PK\x03\x04\0\0"), Err(NotText));
        assert_eq!(decode(b"a = \xc3"), Err(NotText));
        assert_eq!(decode(b"\xff\xfea\0b"), Err(NotText));
    }
}
