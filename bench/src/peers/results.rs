//! The ratios of a comparison, its tables and its plot.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use super::clients::Sample;
use super::rows::Row;
use crate::any_target::CLIENT_LIMITED;
use crate::load::Workload;
use crate::report::plot::{self, BLUE, Bar, RED};
use crate::report::{self, Spread, cell, median};

/// One contender's rounds, in order.
#[derive(Serialize)]
pub struct Series {
    pub name: &'static str,
    pub lun_bytes: u64,
    #[serde(skip)]
    pub goal: Option<f64>,
    pub samples: Vec<Sample>,
}

/// The subject's figure over a rival's, taken round by round.
#[derive(Serialize)]
struct Ratio {
    against: &'static str,
    of: &'static str,
    lower_is_better: bool,
    #[serde(flatten)]
    spread: Spread,
    goal: Option<f64>,
    met: Option<bool>,
}

#[derive(Serialize)]
pub struct Comparison {
    row: &'static str,
    #[serde(flatten)]
    workload: Workload,
    ratios: Vec<Ratio>,
    /// The subject is first.
    contenders: Vec<Series>,
}

type Figure = fn(&Sample) -> Option<f64>;

impl Comparison {
    pub fn new(row: &Row, contenders: Vec<Series>) -> Comparison {
        let lower_is_better = row.compares_latency();
        let figures: &[(&str, Figure)] = if lower_is_better {
            &[("p50", |sample| sample.p50_us), ("p99", |sample| sample.p99_us)]
        } else {
            &[("IOPS", |sample| Some(sample.iops))]
        };
        let ratio = |rival: &Series, &(of, figure): &(&'static str, Figure)| {
            let rounds = contenders[0].samples.iter().zip(&rival.samples);
            let spread = Spread::of(rounds.filter_map(|(a, b)| Some(figure(a)? / figure(b)?)))?;
            let meets =
                |goal| if lower_is_better { spread.median <= goal } else { spread.median >= goal };
            let (goal, met) = (rival.goal, rival.goal.map(meets));
            Some(Ratio { against: rival.name, of, lower_is_better, spread, goal, met })
        };
        let ratios = contenders[1..]
            .iter()
            .flat_map(|rival| figures.iter().filter_map(|figure| ratio(rival, figure)))
            .collect();
        Comparison { row: row.name, workload: row.workload, ratios, contenders }
    }

    fn figures(&self, series: &Series) -> Vec<String> {
        let of = |figure: Figure| median(series.samples.iter().filter_map(figure));
        let iops = Spread::of(series.samples.iter().map(|sample| sample.iops));
        let percent = |value: Option<f64>| value.map_or("-".to_owned(), |it| format!("{it:.1}%"));
        let client = of(|sample| sample.client_busy);
        let limit =
            if client.is_some_and(|busy| busy > CLIENT_LIMITED) { "client-bound" } else { "" };
        vec![
            self.row.to_owned(),
            series.name.to_owned(),
            cell(iops.map(|spread| spread.median), 0),
            iops.map(|spread| spread.plus_minus()).unwrap_or_default(),
            cell(of(|sample| sample.p50_us), 1),
            cell(of(|sample| sample.p99_us), 1),
            cell(of(|sample| sample.busy_us_per_io), 2),
            cell(of(|sample| sample.cpu_us_per_io), 2),
            percent(of(|sample| Some(sample.server.as_ref()?.hit_percent()))),
            percent(client.map(|busy| 100.0 * busy)),
            limit.to_owned(),
        ]
    }
}

fn ratios(comparisons: &[Comparison]) -> impl Iterator<Item = (&'static str, &Ratio)> {
    comparisons.iter().flat_map(|it| it.ratios.iter().map(|ratio| (it.row, ratio)))
}

pub fn text(comparisons: &[Comparison]) -> String {
    let header = [
        "ROW",
        "CONTENDER",
        "IOPS",
        "SPREAD",
        "P50 µs",
        "P99 µs",
        "CORE µs/IO",
        "CPU µs/IO",
        "HITS",
        "CLIENT BUSY",
        "",
    ];
    let figures =
        comparisons.iter().flat_map(|it| it.contenders.iter().map(|series| it.figures(series)));
    let ratios = ratios(comparisons).map(|(row, ratio)| {
        let Spread { median, min, max } = ratio.spread;
        let sign = if ratio.lower_is_better { '≤' } else { '≥' };
        vec![
            row.to_owned(),
            ratio.against.to_owned(),
            ratio.of.to_owned(),
            format!("{median:.2}"),
            format!("{min:.2} to {max:.2}"),
            ratio.goal.map(|goal| format!("{sign} {goal:.1}")).unwrap_or_default(),
            ratio.met.map_or("", |met| if met { "met" } else { "missed" }).to_owned(),
        ]
    });
    let ratios = report::table(3, &["ROW", "AGAINST", "OF", "RATIO", "ROUNDS", "GOAL", ""], ratios);
    format!("{}\n{ratios}", report::table(2, &header, figures))
}

pub fn draw(comparisons: &[Comparison], path: &Path) -> Result<()> {
    let bar = |(row, ratio): (&str, &Ratio)| {
        // Latency is turned over, so that every bar is better if longer.
        let turn = |value: f64| if ratio.lower_is_better { value.recip() } else { value };
        let (low, high) = (turn(ratio.spread.min), turn(ratio.spread.max));
        let of = if ratio.lower_is_better { format!(" (1/{})", ratio.of) } else { String::new() };
        Bar {
            label: format!("{row}{of} over {}", ratio.against),
            parts: vec![(plot::lighter(BLUE), turn(ratio.spread.median))],
            range: Some((low.min(high), low.max(high))),
            mark: ratio.goal.map(turn),
            text: format!("{:.2}", turn(ratio.spread.median)),
        }
    };
    let bars: Vec<Bar> = ratios(comparisons).map(bar).collect();
    let legend =
        [("median", plot::lighter(BLUE)), ("all rounds", plotters::style::BLACK), ("goal", RED)];
    plot::figure(path, &legend, (1, Some(110 + 30 * bars.len() as u32)), |_, area| {
        plot::bars(
            area,
            ["Stroop against its peers, on one core", "Ratio; longer is better"],
            &bars,
        )
    })
}
