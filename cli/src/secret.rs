//! Reading a CHAP secret from a file or standard input. No message quotes what was read.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

const LONGEST_FILE: usize = 4096;

/// `flag` stands for the file in messages, since its "name" may be a secret given by mistake.
pub fn read(flag: &str, path: &Path) -> Result<String> {
    let source: io::Result<Box<dyn Read>> = match path.to_str() {
        Some("-") if io::stdin().is_terminal() => {
            let typed = rpassword::prompt_password(format!("The secret for {flag}: "))?;
            Ok(Box::new(io::Cursor::new(typed)))
        }
        Some("-") => Ok(Box::new(io::stdin())),
        _ => File::open(path).map(|file| Box::new(file) as _),
    };
    let mut bytes = Vec::new();
    source
        .and_then(|source| source.take(LONGEST_FILE as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("{flag} takes a readable file, or - for standard input"))?;
    decode(&bytes).with_context(|| format!("cannot use the file given to {flag}"))
}

/// Takes the one line of a text file, however an editor saved it.
fn decode(bytes: &[u8]) -> Result<String> {
    ensure!(bytes.len() <= LONGEST_FILE, "it is too long: put only the secret in it");
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| odd.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    let Some(text) = text.filter(|text| !text.contains('\0')) else {
        bail!("its encoding is unknown: save it as ASCII or UTF-8");
    };
    let secret = text.trim();
    ensure!(!secret.is_empty(), "it is empty: put the secret in it");
    ensure!(!secret.contains(['\n', '\r']), "it has several lines: put only the secret in it");
    Ok(secret.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_the_same_however_its_file_was_saved() {
        let utf16 = |unit: fn(u16) -> [u8; 2]| {
            "\u{feff}correct horse\r\n".encode_utf16().flat_map(unit).collect::<Vec<u8>>()
        };
        let plain = ["correct horse", "\u{feff}correct horse\r\n", "\n correct horse \t\n\n"];
        let files = plain
            .map(Vec::from)
            .into_iter()
            .chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]);
        for file in files {
            assert_eq!(decode(&file).unwrap(), "correct horse");
        }
    }

    #[test]
    fn a_file_that_is_not_one_line_of_text_is_refused() {
        for file in [&b""[..], b"user\nsecret\n", b"c\0o\0r\0", b"caf\xe9", &[b'x'; 5000]] {
            assert!(decode(file).is_err());
        }
    }
}
