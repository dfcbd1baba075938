//! `stroop top`: the server's last second, live.

mod interval;
mod view;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use poller::timers::Path;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use target::api::{Client, Stats};

use crate::output::Output;
use interval::Interval;

const PERIOD: Duration = Duration::from_secs(1);

pub fn run(client: &Client, output: Output) -> Result<()> {
    let first = client.stats_with_histograms()?;
    if output.json {
        std::thread::sleep(PERIOD);
        let interval = Interval::between(&first, &client.stats_with_histograms()?);
        return output.report(&interval, |_| String::new());
    }
    ensure!(io::stdout().is_terminal(), "top needs a terminal: use `stroop stats` or --json");
    let outcome =
        ratatui::try_init().map_err(Into::into).and_then(|terminal| watch(terminal, client, first));
    ratatui::restore();
    outcome
}

fn watch(mut terminal: DefaultTerminal, client: &Client, mut last: Stats) -> Result<()> {
    let mut shown = Interval::between(&last, &last);
    let mut trouble = None;
    let mut due = Instant::now() + PERIOD;
    loop {
        terminal.draw(|frame| view::draw(frame, &shown, trouble.as_deref()))?;
        if event::poll(due.saturating_duration_since(Instant::now()))?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                    return Ok(());
                }
                KeyCode::Char('p') => {
                    let next = Path::ALL[(shown.read_path as usize + 1) % Path::ALL.len()];
                    match client.set_read_path(next) {
                        Ok(now) => shown.read_path = now.read_path,
                        Err(error) => trouble = Some(error.to_string()),
                    }
                }
                _ => {}
            }
        }
        if Instant::now() >= due {
            // The view outlasts a restart of the server.
            match client.stats_with_histograms() {
                Ok(now) => (shown, last, trouble) = (Interval::between(&last, &now), now, None),
                Err(error) => {
                    (shown, trouble) = (Interval::between(&last, &last), Some(error.to_string()))
                }
            }
            due = Instant::now() + PERIOD;
        }
    }
}
