//! Text in commands that are printed for people to paste.

use std::borrow::Cow;

/// Leaves bare what no shell treats specially, so that names and addresses read as they are.
pub fn quote(word: &str) -> Cow<'_, str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.:/".contains(c);
    if !word.is_empty() && word.chars().all(plain) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''")).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_each_quoted_word_back_as_it_was() {
        for word in ["iqn.2026-12.a:b", "[::1]:3260", "o'brien", "$HOME", "a b;c", "*", "~", ""] {
            let script = format!("printf '<%s>' {}", quote(word));
            let echoed = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
            assert_eq!(String::from_utf8(echoed.stdout).unwrap(), format!("<{word}>"));
        }
    }
}
