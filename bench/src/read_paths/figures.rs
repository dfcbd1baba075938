//! The plots: latency against throughput (*Read paths* Figures 6, 10 and 16), and latency by
//! component (Figures 7, 11 and 12).

use anyhow::Result;
use plotters::style::RGBColor;
use poller::timers::{Path, Stage};

use super::{Experiment, Points, SHARED_STEPS, STEPS, Side, median_of};
use crate::report::plot::{self, BLUE, Bar, GREEN, GREY, ORANGE, PURPLE, RED, lighter};

const PATH_COLOURS: [RGBColor; 3] = [GREY, ORANGE, BLUE];

/// Waiting for a component is a lighter shade of running in it.
fn components() -> [(Stage, &'static str, RGBColor); 10] {
    [
        (Stage::ProtocolWait, "Protocol wait", lighter(BLUE)),
        (Stage::Protocol, "Protocol", BLUE),
        (Stage::WaflWait, "WAFL wait", lighter(RED)),
        (Stage::Wafl, "WAFL", RED),
        (Stage::RaidWait, "RAID wait", lighter(GREEN)),
        (Stage::Raid, "RAID", GREEN),
        (Stage::StorageWait, "Storage wait", lighter(ORANGE)),
        (Stage::Storage, "Storage", ORANGE),
        (Stage::Device, "Device", GREY),
        (Stage::Send, "Send", PURPLE),
    ]
}

pub fn draw(points: &Points, folder: &std::path::Path) -> Result<()> {
    let panels = (Experiment::ALL.len(), None);
    let legend = Path::ALL.map(|path| (path.name(), PATH_COLOURS[path as usize]));
    for (side, name) in [(Side::Server, "server"), (Side::Client, "client")] {
        let up = format!("Mean read latency at the {name} (µs)");
        plot::figure(
            &folder.join(format!("latency-{name}.svg")),
            &legend,
            panels,
            |index, area| {
                let experiment = Experiment::ALL[index];
                let line =
                    |path| (PATH_COLOURS[path as usize], curve(points, experiment, path, side));
                plot::curves(
                    area,
                    [experiment.title(), "Throughput (MiB/s)", &up],
                    &Path::ALL.map(line),
                )
            },
        )?;
    }
    let legend = components().map(|(_, name, colour)| (name, colour));
    plot::figure(&folder.join("components.svg"), &legend, panels, |index, area| {
        let experiment = Experiment::ALL[index];
        let groups = (0..SHARED_STEPS.len()).flat_map(|step| {
            let bars = Path::ALL.map(|path| bar(points, experiment, path, step));
            (step > 0).then(Bar::default).into_iter().chain(bars)
        });
        let titles = [experiment.title(), "Mean read latency at the server (µs)"];
        plot::bars(area, titles, &groups.collect::<Vec<_>>())
    })
}

fn curve(points: &Points, experiment: Experiment, path: Path, side: Side) -> Vec<(f64, f64)> {
    let point = |step| {
        let rounds = points.at(experiment, path, Some(step));
        median_of(&rounds, |it| it.mib_per_second).zip(median_of(&rounds, |it| it.read_us(side)))
    };
    (0..STEPS).filter_map(point).collect()
}

/// The stages of the round whose total is the median, so that they add up to a real latency.
fn bar(points: &Points, experiment: Experiment, path: Path, step: usize) -> Bar {
    let mut rounds = points.at(experiment, path, Some(step));
    rounds.sort_by(|a, b| a.server.read_us().total_cmp(&b.server.read_us()));
    let point = rounds[rounds.len() / 2];
    let time = |stage| point.server.read_stages_us.get(&stage).copied().unwrap_or(0.0);
    let offered = point.offered_iops.unwrap_or(0.0) * experiment.workload().size as f64;
    Bar {
        label: format!("{}, {:.0} MiB/s", path.name(), offered / f64::from(1 << 20)),
        parts: components().map(|(stage, _, colour)| (colour, time(stage))).to_vec(),
        text: format!("{:.1}", point.server.read_us()),
        ..Bar::default()
    }
}
