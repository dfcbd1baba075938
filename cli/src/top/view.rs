//! Drawing one interval.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use poller::timers::Stage;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Paragraph, Row, Table};
use target::api::show_size;

use super::interval::Interval;
use crate::output::{duration, percent, printable};

const CORE_BAR: usize = 10;
const CORE_WIDTH: usize = CORE_BAR + 16;

pub fn draw(frame: &mut Frame, shown: &Interval, trouble: Option<&str>) {
    let width = usize::from(frame.area().width);
    let mut components = stacked("read", &shown.read_stages, width);
    components.extend(stacked("write", &shown.write_stages, width));
    let (luns, cores) = (lun_rows(shown), core_lines(shown, width));
    let height =
        |rows: usize, more: u16| u16::try_from(rows).unwrap_or(u16::MAX).saturating_add(more);
    // The LUNs may take half of what the fixed parts leave, or all that the drives do not need.
    let spare = frame.area().height.saturating_sub(height(components.len() + cores.len(), 4));
    let for_luns = (spare / 2).max(spare.saturating_sub(height(shown.drives.len(), 2)));
    let [title, lun_area, component_area, core_area, drive_area, footer] = Layout::vertical([
        Constraint::Length(1),
        Constraint::Length(height(luns.len(), 2).min(for_luns)),
        Constraint::Length(height(components.len(), 1)),
        Constraint::Length(height(cores.len(), 1)),
        Constraint::Fill(1),
        Constraint::Length(1),
    ])
    .areas(frame.area());

    frame.render_widget(headline(shown), title);
    let headings = ["LUN", "", "IOPS", "BYTES/S", "P50", "P99", "P99.9"];
    table(frame, lun_area, "LUNs", &headings, &[5, 8, 9, 8, 8, 8], luns);
    let components = Paragraph::new(components).block(section("Mean latency by component"));
    frame.render_widget(components, component_area);
    frame.render_widget(Paragraph::new(cores).block(section("Cores")), core_area);
    let headings = ["DRIVE", "READS/S", "BYTES/S", "WRITES/S", "BYTES/S"];
    table(frame, drive_area, "Drives", &headings, &[8, 9, 8, 9], drive_rows(shown));
    let keys =
        Line::from(vec!["p".bold(), " next read path   ".into(), "q".bold(), " quit".into()]);
    frame.render_widget(
        trouble.map_or(keys, |trouble| Line::from(printable(trouble)).red()),
        footer,
    );
}

fn headline(shown: &Interval) -> Line<'static> {
    let on_path = shown.reads.get(&shown.read_path).copied().unwrap_or(0);
    let share = match shown.reads.values().sum() {
        0 => String::new(),
        reads => format!(" ({} of reads)", percent(on_path, reads)),
    };
    let (used, size) = (show_size(shown.cache.used_bytes), show_size(shown.cache.size_bytes));
    Line::from(vec![
        "stroop".bold(),
        "   read path ".into(),
        shown.read_path.name().bold().cyan(),
        format!("{share}   cache {used} of {size}").into(),
    ])
}

fn section(title: &str) -> Block<'static> {
    Block::new().borders(Borders::TOP).title(format!("{title} ").bold())
}

/// The first column takes the room that `widths` leave, and keeps the end of a name that is too long.
fn table(
    frame: &mut Frame,
    area: Rect,
    title: &str,
    headings: &[&str],
    widths: &[u16],
    rows: Vec<Vec<String>>,
) {
    let room = usize::from(area.width.saturating_sub(widths.iter().map(|width| width + 1).sum()));
    let row = |cells: Vec<String>| {
        Row::new(cells.into_iter().enumerate().map(|(column, cell)| {
            let excess = cell.chars().count().saturating_sub(room);
            match column {
                0 if excess > 0 => {
                    Line::from(format!("…{}", String::from_iter(cell.chars().skip(excess + 1))))
                }
                0 => Line::from(cell),
                _ => Line::from(cell).right_aligned(),
            }
        }))
    };
    let title = match rows.len().saturating_sub(usize::from(area.height.saturating_sub(2))) {
        0 => title.into(),
        hidden => format!("{title} ({hidden} more rows do not fit)"),
    };
    let columns = std::iter::once(Constraint::Fill(1))
        .chain(widths.iter().map(|&width| Constraint::Length(width)));
    let header = row(headings.iter().map(|&heading| heading.into()).collect()).dim();
    let table =
        Table::new(rows.into_iter().map(row), columns).header(header).block(section(&title));
    frame.render_widget(table, area);
}

/// The busiest first, with a row for each kind of request that it saw.
fn lun_rows(shown: &Interval) -> Vec<Vec<String>> {
    let mut luns: Vec<_> = shown.luns.iter().collect();
    luns.sort_by_key(|lun| Reverse(lun.read.requests + lun.write.requests + lun.unmap.requests));
    let mut rows = Vec::new();
    for lun in luns {
        let mut kinds = vec![("read", &lun.read), ("write", &lun.write), ("unmap", &lun.unmap)];
        kinds.retain(|(_, traffic)| traffic.requests > 0);
        if kinds.is_empty() {
            kinds.push(("idle", &lun.read));
        }
        rows.extend(kinds.into_iter().map(|(kind, traffic)| {
            vec![
                lun.name.to_string(),
                kind.into(),
                shown.per_second(traffic.requests).to_string(),
                show_size(shown.per_second(traffic.bytes)),
                duration(traffic.latency.p50_ns),
                duration(traffic.latency.p99_ns),
                duration(traffic.latency.p999_ns),
            ]
        }));
    }
    rows
}

fn drive_rows(shown: &Interval) -> Vec<Vec<String>> {
    let rate = |count| shown.per_second(count);
    let rows = shown.drives.iter().map(|drive| {
        vec![
            printable(&drive.path),
            rate(drive.reads).to_string(),
            show_size(rate(drive.read_bytes)),
            rate(drive.writes).to_string(),
            show_size(rate(drive.write_bytes)),
        ]
    });
    rows.collect()
}

fn core_lines(shown: &Interval, width: usize) -> Vec<Line<'static>> {
    let gauges = shown.cores.chunks((width / CORE_WIDTH).max(1)).map(|cores| {
        Line::from_iter(cores.iter().flat_map(|core| {
            let busy = (core.busy_ns as f64 / shown.interval_ns.max(1) as f64).min(1.0);
            let filled = (busy * CORE_BAR as f64).round() as usize;
            [
                format!("cpu {:<3} ", core.cpu).into(),
                "█".repeat(filled).green(),
                "·".repeat(CORE_BAR - filled).dim(),
                format!(" {:>3.0}%   ", busy * 100.0).into(),
            ]
        }))
    });
    gauges.collect()
}

/// A component keeps its colour, and is shaded where a request waits for it.
fn look(stage: Stage) -> (&'static str, Color) {
    match stage {
        Stage::ProtocolWait => ("░", Color::Blue),
        Stage::Protocol => ("█", Color::Blue),
        Stage::Receive => ("▓", Color::Cyan),
        Stage::WaflWait => ("░", Color::Green),
        Stage::Wafl => ("█", Color::Green),
        Stage::RaidWait => ("░", Color::Yellow),
        Stage::Raid => ("█", Color::Yellow),
        Stage::StorageWait => ("░", Color::Magenta),
        Stage::Storage => ("█", Color::Magenta),
        Stage::Device => ("▓", Color::Red),
        Stage::Throttle => ("▒", Color::Red),
        Stage::Cp => ("▒", Color::Yellow),
        Stage::Log => ("▓", Color::Gray),
        Stage::Send => ("▒", Color::Cyan),
    }
}

/// A bar of the stages in their order, and under it a key to those that have a hundredth or more.
fn stacked(kind: &str, means: &BTreeMap<Stage, f64>, width: usize) -> Vec<Line<'static>> {
    let total: f64 = means.values().sum();
    let label = format!("{kind:<5} {:>8} ", duration(total as u64));
    let room = width.saturating_sub(label.chars().count()) as f64;
    let (mut bar, mut key) = (Line::from(label), Vec::<Line>::new());
    let (mut so_far, mut drawn) = (0.0, 0);
    for (&stage, &mean) in means.iter().filter(|(_, mean)| **mean > 0.0) {
        let (glyph, colour) = look(stage);
        so_far += mean;
        let edge = (room * so_far / total).round() as usize;
        bar.push_span(glyph.repeat(edge - drawn).fg(colour));
        drawn = edge;
        if mean >= total / 100.0 {
            let text = Span::from(format!(" {} {}", stage.name(), duration(mean as u64)));
            let entry = ["  ".into(), glyph.fg(colour), text];
            let needs: usize = entry.iter().map(Span::width).sum();
            match key.last_mut() {
                Some(line) if line.width() + needs <= width => line.spans.extend(entry),
                _ => key.push(Line::from_iter(entry)),
            }
        }
    }
    std::iter::once(bar).chain(key).collect()
}
