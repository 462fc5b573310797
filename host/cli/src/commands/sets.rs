//! `attrium sets`.

use std::path::{Path, PathBuf};

use attrium::internal::config::{Config, Threshold};
use attrium::internal::plugins::paths::{PluginPaths, SIMILARITY, load_similarity};
use attrium::internal::sets::{Grouped, SetPlan};
use attrium::internal::words::plural;
use attrium::internal::{Failure, runtime};
use attrium_model::Problem;
use clap::Args;
use serde_json::{Value, json};

use crate::arguments::input;
use crate::report::{say, show};

#[derive(Args)]
pub struct Options {
    /// Ratings, with a row for each attribute; or a project folder, for all of its tables and its handling
    #[arg(value_name = "TABLE.csv", value_parser = input())]
    table: PathBuf,
    /// The score at which two attributes are similar, from 0 to 1 [default: 0.5]
    #[arg(long, value_name = "SCORE")]
    threshold: Option<Threshold>,
    /// rsd, usage, names, or a .wasm file [default: rsd]
    #[arg(long, value_name = "PLUGIN", value_parser = |name: &str| SIMILARITY.check(name))]
    similarity: Option<String>,
    /// Attributes to keep in one set, apart from other pins; it can be given again
    #[arg(long, value_name = "NAME,…")]
    pin: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// What `--json` prints.
#[derive(Default, serde::Serialize)]
struct JsonReport {
    alternatives: Vec<Value>,
    sets: Vec<Value>,
    similarity: serde_json::Map<String, Value>,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let is_project = options.table.is_dir();
    let config = if is_project { Config::read(&options.table)? } else { Config::default() };
    let mut plan =
        if is_project { SetPlan::load(&options.table, &config)? } else { SetPlan::of_table(&options.table)? };
    for guess in &plan.guesses {
        show(&Problem::new(guess).warning());
    }
    plan.types.retain(|_, of_type| !of_type.rated.is_empty());
    if plan.types.is_empty() {
        return Err(Problem::in_file(&Config::path(&options.table), "there are no `sets.ratings`").into());
    }
    plan.pin(&options.pin).map_err(Failure::Usage)?;
    let (folder, name) = options
        .similarity
        .as_ref()
        .map_or((&*options.table, &config.sets.similarity.0), |name| (Path::new(""), name));
    let plugin =
        load_similarity(&runtime()?, &PluginPaths { folder: folder.into(), ..PluginPaths::default() }, name)?;
    let threshold = options.threshold.unwrap_or(config.sets.threshold).0;

    let mut report = JsonReport::default();
    for (type_name, of_type) in &plan.types {
        let grouped = of_type.group(type_name, &plugin, threshold, None)?;
        let full =
            |name: &String| if type_name.is_empty() { name.clone() } else { format!("{type_name}.{name}") };
        if options.json {
            report.add(&grouped, &full);
        } else {
            let sets = plural(grouped.labels.len(), "set", "sets");
            say(format_args!("At {threshold}, {} makes {sets}:\n", plugin.code.name));
            print(&grouped, &full);
        }
    }
    if options.json {
        say(json!(report));
    }
    Ok(())
}

impl JsonReport {
    /// Adds one type's sets. `full` puts the type before a name.
    fn add(&mut self, grouped: &Grouped, full: &dyn Fn(&String) -> String) {
        let names = &grouped.names;
        let label = |set: usize| grouped.labels.get(set).map(full);
        for (set, members) in grouped.grouping.sets.iter().enumerate() {
            let members = Vec::from_iter(members.iter().filter_map(|at| names.get(*at)));
            self.sets.push(json!({"name": label(set), "attributes": members}));
        }
        for (a, name) in names.iter().enumerate() {
            let scores = names.iter().enumerate().map(|(b, other)| (full(other), grouped.score(a, b)));
            self.similarity.insert(full(name), scores.collect());
        }
        for (at, set) in &grouped.grouping.alternatives {
            self.alternatives.push(json!({"attribute": names.get(*at), "set": label(*set)}));
        }
    }
}

fn print(grouped: &Grouped, full: &dyn Fn(&String) -> String) {
    let name = |at: &usize| grouped.names.get(*at).map_or("", String::as_str);
    for (members, label) in grouped.grouping.sets.iter().zip(&grouped.labels) {
        say(format_args!("  {}: {}", full(label), Vec::from_iter(members.iter().map(name)).join(", ")));
    }
    if !grouped.grouping.alternatives.is_empty() {
        say("\nThese would fit more than one set, and a pin would settle it:\n");
    }
    for (at, set) in &grouped.grouping.alternatives {
        say(format_args!(
            "  {} would also fit {}",
            name(at),
            grouped.labels.get(*set).map(full).unwrap_or_default()
        ));
    }

    // The table of scores is in the order of the sets, so that each set shows as a block.
    let order = grouped.grouping.sets.concat();
    let width = grouped.names.iter().map(|name| name.chars().count()).max().unwrap_or(0);
    say(format_args!(
        "\n{:width$}    {}",
        "",
        String::from_iter((1..=order.len()).map(|number| format!("{number:5}")))
    ));
    for (a, number) in order.iter().zip(1..) {
        say(format_args!(
            "{number:3} {:width$}{}",
            name(a),
            String::from_iter(order.iter().map(|b| format!("{:5.2}", grouped.score(*a, *b))))
        ));
    }
    say("");
}
