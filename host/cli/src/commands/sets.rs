//! `attrium sets`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use attrium_coherence::Placement;
use attrium_model::Problem;
use attrium_model::json::quoted;
use clap::Args;
use serde_json::{Value, json};

use crate::config::{Config, Threshold};
use crate::keeper::similarity;
use crate::plugin::{Places, SIMILARITY};
use crate::report::{Failure, count, say};
use crate::sets::{Attributes, Grouped, Ratings, Sets};

#[derive(Args)]
pub struct Options {
    /// Ratings, with a row for each attribute; or a project folder, for all of its tables and its handling
    #[arg(value_name = "TABLE.csv", value_parser = crate::config::input())]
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

pub fn sets(options: &Options) -> Result<(), Failure> {
    let (config, Sets(mut types)) = if options.table.is_dir() {
        let config = Config::read(&options.table)?;
        let sets = Sets::load(&options.table, &config)?;
        (config, sets)
    } else {
        let rated = Ratings::read(&options.table)?.rows;
        let placements = rated
            .iter()
            .map(|row| (row.name.clone(), Placement { set: row.pin.clone(), ..Placement::default() }))
            .collect();
        (Config::default(), Sets([(String::new(), Attributes { placements, rated })].into()))
    };
    types.retain(|_, attributes| !attributes.rated.is_empty());
    if types.is_empty() {
        return Err(Problem::in_file(&Config::path(&options.table), "there are no `sets.ratings`").into());
    }
    pin(&mut types, &options.pin).map_err(Failure::Usage)?;
    let (folder, name) = options
        .similarity
        .as_ref()
        .map_or((&*options.table, &config.sets.similarity.0), |name| (Path::new(""), name));
    let (plugin, threshold) = (
        similarity(
            &crate::project::runtime()?,
            &Places { folder: folder.into(), ..Places::default() },
            name,
        )?,
        options.threshold.unwrap_or(config.sets.threshold).0,
    );

    let (mut sets, mut pairs, mut others) = (Vec::new(), Vec::new(), Vec::new());
    for (type_name, attributes) in &types {
        let grouped = attributes.group(type_name, &plugin, threshold, None)?;
        let full =
            |name: &String| if type_name.is_empty() { name.clone() } else { format!("{type_name}.{name}") };
        if !options.json {
            say(format_args!(
                "At {threshold}, {} makes {}:\n",
                plugin.code.name,
                count(grouped.labels.len(), "set", "sets")
            ));
            print(&grouped, &full);
        }
        let (names, label) = (&grouped.names, |set: usize| grouped.labels.get(set).map(full));
        let members =
            |members: &Vec<usize>| Value::from_iter(members.iter().filter_map(|at| names.get(*at).cloned()));
        sets.extend(
            grouped
                .grouping
                .sets
                .iter()
                .zip(0..)
                .map(|(set, at)| json!({"name": label(at), "attributes": members(set)})),
        );
        let row =
            |a| Value::from_iter(names.iter().zip(0..).map(|(name, b)| (full(name), grouped.score(a, b))));
        pairs.extend(names.iter().zip(0..).map(|(name, a)| (full(name), row(a))));
        others.extend(
            grouped
                .grouping
                .alternatives
                .iter()
                .map(|(at, set)| json!({"attribute": names.get(*at), "set": label(*set)})),
        );
    }
    if options.json {
        say(json!({"sets": sets, "similarity": Value::from_iter(pairs), "alternatives": others}));
    }
    Ok(())
}

fn pin(types: &mut BTreeMap<String, Attributes>, pins: &[String]) -> Result<(), Problem> {
    let mut pinned = Vec::new();
    for names in pins.iter().map(|pin| pin.split(',').map(str::trim)) {
        for name in names.clone() {
            let mut rated =
                types.values_mut().filter_map(|attributes| attributes.placements.get_mut(name)).peekable();
            if rated.peek().is_none() || pinned.contains(&name) {
                let cause = if pinned.contains(&name) { "is pinned twice" } else { "is not rated" };
                return Err(Problem::new(format_args!("--pin names {}, which {cause}", quoted(name))));
            }
            rated.for_each(|placement| placement.set = names.clone().next().map(Into::into));
            pinned.push(name);
        }
    }
    Ok(())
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

    // In the order of the sets, so that each shows as a block.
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
