//! Figures set beside what they are compared with, and beside their targets.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use super::plot::{self, BLUE, Bar, GREY, RED};
use super::{cell, table};

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub name: String,
    pub value: f64,
    /// What it is compared with, and that one's figure.
    pub against: Option<(String, f64)>,
    /// The lowest and the highest of several rounds.
    pub range: Option<(f64, f64)>,
    pub target: Option<Target>,
}

impl Finding {
    pub fn new(name: impl Into<String>, value: f64) -> Finding {
        Finding { name: name.into(), value, against: None, range: None, target: None }
    }

    /// The median of some rounds.
    pub fn of(name: impl Into<String>, rounds: impl IntoIterator<Item = f64>) -> Finding {
        let spread = super::Spread::of(rounds);
        let range = spread.map(|it| (it.min, it.max));
        Finding { range, ..Finding::new(name, spread.map_or(f64::NAN, |it| it.median)) }
    }

    pub fn against(self, name: &str, value: f64) -> Finding {
        Finding { against: Some((name.into(), value)), ..self }
    }

    pub fn aiming(self, target: Target) -> Finding {
        Finding { target: Some(target), ..self }
    }

    fn row(&self) -> Vec<String> {
        let (target, met) = match self.target {
            Some(Target::AtLeast(least)) => (format!("≥ {}", figure(least)), self.value >= least),
            Some(Target::AtMost(most)) => (format!("≤ {}", figure(most)), self.value <= most),
            None => (String::new(), true),
        };
        vec![
            self.name.clone(),
            figure(self.value),
            self.range
                .map(|(low, high)| format!("{} to {}", figure(low), figure(high)))
                .unwrap_or_default(),
            self.against
                .as_ref()
                .map(|(name, value)| format!("{name}: {}", figure(*value)))
                .unwrap_or_default(),
            target,
            if met { "" } else { "missed" }.into(),
        ]
    }

    fn bars(&self) -> Vec<Bar> {
        let bar = |label: &str, colour, value: f64| Bar {
            label: label.into(),
            parts: vec![(colour, value)],
            text: figure(value),
            ..Bar::default()
        };
        let mark = self.target.map(|(Target::AtLeast(value) | Target::AtMost(value))| value);
        let own = Bar { mark, range: self.range, ..bar("Stroop", BLUE, self.value) };
        [own]
            .into_iter()
            .chain(self.against.iter().map(|(name, value)| bar(name, GREY, *value)))
            .collect()
    }
}

/// About three digits.
fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().filter(|step| value.abs() < **step).count();
    cell(Some(value).filter(|value| value.is_finite()), decimals)
}

pub fn text(findings: &[Finding]) -> String {
    table(1, &["", "RESULT", "ROUNDS", "AGAINST", "TARGET", ""], findings.iter().map(Finding::row))
}

/// One panel for each that has a target.
pub fn draw(path: &Path, findings: &[Finding]) -> Result<()> {
    let shown: Vec<_> =
        findings.iter().filter(|it| it.target.is_some() && it.value.is_finite()).collect();
    let legend = [("measured", BLUE), ("compared with", GREY), ("target", RED)];
    plot::figure(path, &legend, (shown.len(), Some(150)), |index, area| {
        plot::bars(area, [&shown[index].name, ""], &shown[index].bars())
    })
}
