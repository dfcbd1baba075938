//! Tables, JSON, figures and questions.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `value` as JSON, or as `text` gives it.
    pub fn report<T: Serialize + ?Sized>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        let text =
            if self.json { serde_json::to_string_pretty(value)? + "\n" } else { text(value) };
        print(text.as_bytes())
    }
}

/// A reader that has left is no error.
pub fn print(bytes: &[u8]) -> Result<()> {
    match io::stdout().write_all(bytes) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Asks on a terminal before `loss` happens, and elsewhere needs `--yes`.
pub fn confirm(loss: &str) -> Result<()> {
    if !io::stdin().is_terminal() {
        bail!("{loss}: add --yes to go on");
    }
    write!(io::stderr(), "{loss}. Go on? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
    Ok(())
}

/// Shows a bar, and looks again, for as long as `progress` gives what is done and the total.
pub fn follow<T>(
    doing: &'static str,
    mut seen: T,
    look: impl Fn() -> Result<T>,
    progress: impl Fn(&T) -> Option<(u64, u64)>,
) -> Result<T> {
    const BETWEEN_LOOKS: Duration = Duration::from_millis(50);
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {elapsed:>4}")?;
    let bar = ProgressBar::new(1).with_style(style).with_message(doing);
    let bar = bar.with_finish(ProgressFinish::AndClear);
    while let Some((done, total)) = progress(&seen) {
        bar.set_length(total.max(done).max(1));
        bar.set_position(done);
        std::thread::sleep(BETWEEN_LOOKS);
        seen = look()?;
    }
    Ok(seen)
}

/// Escapes what a terminal would act on.
pub fn printable(text: &str) -> String {
    let escaped = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.into() };
    text.chars().map(escaped).collect()
}

/// Aligns rows under headings. A heading that begins with `>` has its column set to the right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let top = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows = rows.into_iter().map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<[String; N]> = std::iter::once(top).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: [String; N] = std::array::from_fn(|column| {
            let (cell, gap) = (&row[column], " ".repeat(widths[column] - row[column].width()));
            if headings[column].starts_with('>') { gap + cell } else { format!("{cell}{gap}") }
        });
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// To three figures, or a dash for none.
pub fn duration(nanos: u64) -> String {
    let (value, unit) = match nanos {
        0 => return "-".into(),
        1..1_000 => return format!("{nanos} ns"),
        1_000..1_000_000 => (nanos as f64 / 1e3, "µs"),
        1_000_000..1_000_000_000 => (nanos as f64 / 1e6, "ms"),
        _ => (nanos as f64 / 1e9, "s"),
    };
    let decimals = usize::from(value < 10.0) + usize::from(value < 100.0);
    format!("{value:.decimals$} {unit}")
}

/// `seconds` are since 1970.
pub fn date(seconds: u64) -> String {
    // The end of the year 9999, past which there is no such format.
    let time = UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799));
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_and_control_characters_keep_a_table_aligned() {
        let rows = [["盘", "1"], ["a\nb", "1000"]].map(|row| row.map(String::from));
        assert_eq!(table(["NAME", ">N"], rows), "NAME     N\n盘       1\na\\nb  1000\n");
    }
}
