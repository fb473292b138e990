//! The figures of a run, printed as they come or kept for JSON.

use std::fs;

use serde::Serialize;

#[derive(Serialize)]
pub struct Report {
    processor: String,
    kernel: String,
    sections: Vec<Section>,
    #[serde(skip)]
    prints: bool,
}

#[derive(Serialize)]
struct Section {
    title: String,
    figures: Vec<Figure>,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct Figure {
    name: String,
    unit: &'static str,
    #[serde(flatten)]
    spread: Spread,
    target: Option<Target>,
    met: Option<bool>,
}

/// A median, and the quartiles around it.
#[derive(Clone, Copy, Serialize)]
pub struct Spread {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl From<f64> for Spread {
    fn from(value: f64) -> Self {
        Self { value, low: value, high: value }
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Report {
    pub fn new(prints: bool) -> Self {
        let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let processor = model.map_or(std::env::consts::ARCH, |(_, model)| model).to_owned();
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().to_owned();
        if prints {
            println!("{processor}, Linux {kernel}. Medians of alternating rounds, with their quartiles.");
        }
        Self { processor, kernel, sections: Vec::new(), prints }
    }

    pub fn section(&mut self, title: &str) {
        self.print(format!("\n{title}"));
        self.sections.push(Section { title: title.to_owned(), figures: Vec::new(), notes: Vec::new() });
    }

    pub fn note(&mut self, note: &str) {
        self.print(format!("  {note}"));
        self.current().notes.push(note.to_owned());
    }

    pub fn figure(&mut self, name: &str, spread: impl Into<Spread>, unit: &'static str, target: Option<Target>) {
        let spread @ Spread { value, low, high } = spread.into();
        let goal = target.map(|target| match target {
            Target::AtLeast(least) => (value >= least, format!("at least {least}")),
            Target::AtMost(most) => (value <= most, format!("at most {most}")),
        });
        let decimals = if value.abs() >= 100.0 || value.fract() == 0.0 { 0 } else { 2 };
        let range = if low == high { String::new() } else { format!("({low:.decimals$} to {high:.decimals$})") };
        let verdict = goal.as_ref().map(|(met, goal)| format!("{goal}: {}", if *met { "met" } else { "MISSED" }));
        self.print(format!("  {name:<52}{value:>9.decimals$} {unit:<8}{range:<22}{}", verdict.unwrap_or_default()));
        let met = goal.map(|(met, _)| met);
        self.current().figures.push(Figure { name: name.to_owned(), unit, spread, target, met });
    }

    fn current(&mut self) -> &mut Section {
        self.sections.last_mut().expect("a section comes first")
    }

    fn print(&self, line: String) {
        if self.prints {
            println!("{}", line.trim_end());
        }
    }
}
