//! The figures that the *Read paths* paper gives, worked out from our points, round by round.

use poller::timers::{Outcome, Path};
use serde::Serialize;

use super::{Experiment, Point, Points, SHARED_STEPS, STEPS, Side};
use crate::report::{self, Spread};

/// The knee of a curve is taken to be at this share of its peak, as in *Read paths* §2.5.
const KNEE: f64 = 0.8;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum Goal {
    AtLeast(f64),
    AtMost(f64),
    /// In every round, and so beyond the noise.
    AlwaysAbove(f64),
}

#[derive(Debug, Serialize)]
pub struct Measure {
    name: &'static str,
    /// Empty for a ratio.
    unit: &'static str,
    paper: f64,
    /// The paper measures latency in the server, so only that side has a goal.
    goal: Option<Goal>,
    measured: Option<Spread>,
    met: Option<bool>,
}

fn measure(
    (name, unit): (&'static str, &'static str),
    paper: f64,
    goal: Option<Goal>,
    rounds: Vec<f64>,
) -> Measure {
    let measured = Spread::of(rounds);
    let met = goal.zip(measured).map(|(goal, spread)| match goal {
        Goal::AtLeast(bound) => spread.median >= bound,
        Goal::AtMost(bound) => spread.median <= bound,
        Goal::AlwaysAbove(bound) => spread.min > bound,
    });
    Measure { name, unit, paper, goal, measured, met }
}

pub fn all(points: &Points) -> Vec<Measure> {
    use Experiment::{Mix, Random4K, Random8K, Sequential};
    use Goal::{AlwaysAbove, AtLeast, AtMost};
    use Path::{Fastpath, Legacy, TopSpin};

    let against_fastpath = |experiment, step, figure: &dyn Fn(&Point) -> f64| -> Vec<f64> {
        let [ours, theirs] = [TopSpin, Fastpath].map(|path| points.at(experiment, path, step));
        ours.iter().zip(theirs).map(|(ours, theirs)| figure(ours) / figure(theirs)).collect()
    };
    let mix = |side| {
        let ratios = against_fastpath(Mix, Some(SHARED_STEPS.len() - 1), &|it| it.read_us(side));
        ratios.iter().map(|ratio| 100.0 * (ratio - 1.0)).collect()
    };
    let at_peak = |experiment, figure: fn(&Point) -> f64| {
        points.at(experiment, TopSpin, None).into_iter().map(figure).collect()
    };
    let topspin = |side| at_equal_latency(points, Random8K, [TopSpin, Fastpath], side);
    let fastpath = |side| at_equal_latency(points, Random4K, [Fastpath, Legacy], side);
    let by_client = "  the same, timed by the client";
    vec![
        measure(
            ("8 KiB random read peak, TopSpin over fastpath", ""),
            1.27,
            Some(AtLeast(1.27)),
            against_fastpath(Random8K, None, &|point| point.iops),
        ),
        measure(
            ("Throughput at equal latency, TopSpin over fastpath", ""),
            2.0,
            Some(AtLeast(2.0)),
            topspin(Side::Server),
        ),
        measure((by_client, ""), 2.0, None, topspin(Side::Client)),
        measure(
            ("Throughput at equal latency, fastpath over legacy", ""),
            6.0,
            Some(AlwaysAbove(1.0)),
            fastpath(Side::Server),
        ),
        measure((by_client, ""), 6.0, None, fastpath(Side::Client)),
        measure(
            ("Read latency in the mix, TopSpin against fastpath", "%"),
            -67.0,
            Some(AtMost(-67.0)),
            mix(Side::Server),
        ),
        measure((by_client, "%"), -67.0, None, mix(Side::Client)),
        measure(
            ("Random reads that fall through", "%"),
            0.4,
            Some(AtMost(0.4)),
            at_peak(Random8K, |it| 100.0 - it.server.percent(it.server.reads.get(&TopSpin))),
        ),
        measure(
            ("Sequential reads served by readahead", "%"),
            99.99,
            Some(AtLeast(99.9)),
            at_peak(Sequential, |it| {
                it.server.percent(it.server.outcomes.get(&Outcome::Readahead))
            }),
        ),
        measure(
            ("  or found in the cache", "%"),
            99.99,
            None,
            at_peak(Sequential, |point| point.server.hit_percent()),
        ),
    ]
}

/// For each round, how much more the first path carries at the latency of the second one's knee.
fn at_equal_latency(
    points: &Points,
    experiment: Experiment,
    [faster, slower]: [Path; 2],
    side: Side,
) -> Vec<f64> {
    let curve = |path, round: usize| -> Vec<(f64, f64)> {
        let steps = (0..STEPS).map(|step| points.at(experiment, path, Some(step))[round]);
        steps.map(|point| (point.iops, point.read_us(side))).collect()
    };
    let ratio = |(round, peak): (usize, &&Point)| {
        let (latency, rate) = knee(&curve(slower, round), KNEE * peak.iops);
        rate_within(&curve(faster, round), latency) / rate
    };
    points.at(experiment, slower, None).iter().enumerate().map(ratio).collect()
}

/// The latency of a curve at `rate`, and that rate, which is first brought within the curve.
fn knee(curve: &[(f64, f64)], rate: f64) -> (f64, f64) {
    let Some(next) = curve.iter().position(|point| point.0 >= rate) else {
        let last = curve[curve.len() - 1];
        return (last.1, last.0);
    };
    let ((r0, l0), (r1, l1)) = (curve[next.saturating_sub(1)], curve[next]);
    if next == 0 { (l1, r1) } else { (l0 + (l1 - l0) * (rate - r0) / (r1 - r0), rate) }
}

/// The rate at which a curve last passes through `latency`. It is never extrapolated.
fn rate_within(curve: &[(f64, f64)], latency: f64) -> f64 {
    let Some(last) = curve.iter().rposition(|point| point.1 <= latency) else { return 0.0 };
    let (r0, l0) = curve[last];
    curve.get(last + 1).map_or(r0, |(r1, l1)| r0 + (r1 - r0) * (latency - l0) / (l1 - l0))
}

pub fn table(measures: &[Measure]) -> String {
    let row = |measure: &Measure| {
        let unit = measure.unit;
        let goal = measure.goal.map(|goal| match goal {
            Goal::AtLeast(bound) => format!("≥ {bound}{unit}"),
            Goal::AtMost(bound) => format!("≤ {bound}{unit}"),
            Goal::AlwaysAbove(bound) => format!("always > {bound}{unit}"),
        });
        let show = |text: &dyn Fn(Spread) -> String| measure.measured.map_or("-".to_owned(), text);
        vec![
            measure.name.to_owned(),
            format!("{}{unit}", measure.paper),
            show(&|spread| format!("{:.2}{unit}", spread.median)),
            show(&|spread| format!("{:.2} to {:.2}", spread.min, spread.max)),
            goal.unwrap_or_default(),
            measure.met.map_or("", |met| if met { "met" } else { "missed" }).to_owned(),
        ]
    };
    report::table(1, &["MEASURE", "PAPER", "HERE", "ROUNDS", "GOAL", ""], measures.iter().map(row))
}

#[cfg(test)]
mod tests {
    use super::*;

    const CURVE: [(f64, f64); 3] = [(100.0, 10.0), (200.0, 20.0), (300.0, 100.0)];

    #[test]
    fn a_curve_is_read_between_its_points() {
        assert_eq!(knee(&CURVE, 250.0), (60.0, 250.0));
        assert_eq!(rate_within(&CURVE, 15.0), 150.0);
    }

    #[test]
    fn a_curve_is_never_read_beyond_its_ends() {
        assert_eq!([knee(&CURVE, 1.0), knee(&CURVE, 999.0)], [(10.0, 100.0), (100.0, 300.0)]);
        assert_eq!([rate_within(&CURVE, 1.0), rate_within(&CURVE, 999.0)], [0.0, 300.0]);
    }
}
