//! Which settings a running process takes up, and which wait for its next start.

use std::collections::BTreeMap;

use toml::{Table, Value};

use super::root::Config;

/// The part that takes the settings of any part that a process lacks.
pub const GENERAL: &str = "general";

/// The settings that change without a restart, each with all that is below it, by the part that takes them.
const RELOADED: [(&str, &[&str]); 7] = [
    ("certificates", &["proxy.tls", "server.tls"]),
    ("consumers", &["consumers", "relays"]),
    (
        "gate",
        &[
            "enforcement",
            "issuers",
            "proxy.ca",
            "proxy.read_bodies",
            "proxy.timeout",
            "proxy.upstream",
            "routes",
            "server.ready_while_stale",
            "sign_in",
        ],
    ),
    (GENERAL, &["logging.level", "tests", "writes"]),
    ("plugins", &["consistency.predictor", "sets.similarity", "sets.threshold"]),
    ("signers", &["policies.jwks", "policies.signed_as"]),
    (
        "tokens",
        &[
            "archiver.token_file",
            "publishers",
            "scim.token_file",
            "server.admin_token_file",
            "server.allow_anonymous",
            "server.api_token_file",
            "writers",
        ],
    ),
];

/// The settings of a file, as they are written.
pub fn table_of(config: &Config) -> Table {
    toml::from_str(&config.text).unwrap_or_default()
}

/// Adds each value in and below a table, under its dotted name.
fn flatten(prefix: &str, table: Table, values: &mut BTreeMap<String, Value>) {
    for (name, value) in table {
        match value {
            Value::Table(below) => flatten(&format!("{prefix}{name}."), below, values),
            value => {
                values.insert(format!("{prefix}{name}"), value);
            }
        }
    }
}

fn values_of(config: &Config) -> BTreeMap<String, Value> {
    let mut values = BTreeMap::new();
    flatten("", table_of(config), &mut values);
    values
}

fn is_within(name: &str, table: &str) -> bool {
    name.strip_prefix(table).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// The names of the settings in which `new` differs from those that the process `started` with, and which it cannot
/// take up.
pub fn needing_restart(started: &Config, new: &Config) -> Vec<String> {
    let old_values = values_of(started);
    let new_values = values_of(new);
    // A fetched set's keys are read with the rest of its source.
    let is_of_fetched_set = |name: &str| is_within(name, "policies") && started.policies.remote().is_some();
    let is_reloaded = |name: &str| {
        RELOADED.iter().flat_map(|(_, names)| *names).any(|known| is_within(name, known))
            && !is_of_fetched_set(name)
    };
    let all_names = old_values.keys().chain(new_values.keys());
    let changed = all_names.filter(|name| old_values.get(*name) != new_values.get(*name));
    let mut names = Vec::from_iter(changed.filter(|name| !is_reloaded(name)).cloned());

    names.extend(new.kept_guards.iter().map(ToString::to_string));
    // A socket cannot be opened, closed, or moved to or from TLS.
    if started.server.tls.is_some() != new.server.tls.is_some() {
        names.push("server.tls".into());
    }
    match (&started.proxy, &new.proxy) {
        (Some(old), Some(new)) if old.tls.is_some() != new.tls.is_some() => names.push("proxy.tls".into()),
        (Some(_), None) | (None, Some(_)) => names.push("proxy".into()),
        _ => {}
    }
    names.sort();
    names.dedup();
    names
}

/// Gives `new` each guard that it lacks and `old` has. Without one, a process would take any caller, any set or an earlier
/// token, and a file that is empty or half written must not bring that about.
pub fn keep_guards(old: &Config, new: &mut Config) {
    fn keep<T: Clone>(old: &Option<T>, new: &mut Option<T>) -> bool {
        let is_lost = old.is_some() && new.is_none();
        if is_lost {
            new.clone_from(old);
        }
        is_lost
    }
    let guards = [
        ("server.api_token_file", keep(&old.server.api_token_file, &mut new.server.api_token_file)),
        ("server.admin_token_file", keep(&old.server.admin_token_file, &mut new.server.admin_token_file)),
        ("scim.token_file", keep(&old.scim.token_file, &mut new.scim.token_file)),
        ("archiver.token_file", keep(&old.archiver.token_file, &mut new.archiver.token_file)),
        ("policies.jwks", keep(&old.policies.jwks, &mut new.policies.jwks)),
        ("policies.signed_as", keep(&old.policies.signed_as, &mut new.policies.signed_as)),
    ];
    new.kept_guards = guards.into_iter().filter(|(_, is_kept)| *is_kept).map(|(name, _)| name).collect();
}

/// The settings that a process runs by: those that it started with, and what each part has taken since.
#[derive(Default)]
pub struct InForce {
    started: Config,
    table: Table,
}

impl InForce {
    pub fn new(started: &Config) -> Self {
        Self { table: table_of(started), started: started.clone() }
    }

    /// Takes from `new` the settings of the parts that `has_taken` it.
    pub fn take(&mut self, new: &Config, has_taken: impl Fn(&str) -> bool) {
        let waiting = needing_restart(&self.started, new);
        let written = table_of(new);
        for name in RELOADED.iter().filter(|(part, _)| has_taken(part)).flat_map(|(_, names)| *names) {
            if !waiting.iter().any(|table| is_within(name, table)) {
                copy_setting(name, &written, &mut self.table);
            }
        }
    }

    /// The text of an attrium.toml with these settings, if a copy is to be kept.
    pub fn last_good_copy(&self) -> Option<String> {
        self.started.server.keep_last_good.then(|| self.table.to_string())
    }
}

/// Copies a setting with a dotted name from one table to another, or removes it if the first lacks it.
fn copy_setting(name: &str, from: &Table, to: &mut Table) {
    let Some((first, rest)) = name.split_once('.') else {
        match from.get(name) {
            Some(value) => to.insert(name.into(), value.clone()),
            None => to.remove(name),
        };
        return;
    };
    let from = from.get(first).and_then(Value::as_table).cloned().unwrap_or_default();
    if from.contains_key(rest) {
        to.entry(first).or_insert_with(|| Table::new().into());
    }
    if let Some(Value::Table(to)) = to.get_mut(first) {
        copy_setting(rest, &from, to);
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn after(started: &str, new: &str) -> Vec<String> {
        let parse = |text| Config::parse(Path::new("attrium.toml"), text).unwrap();
        needing_restart(&parse(started), &parse(new))
    }

    #[test]
    fn only_the_settings_that_cannot_be_taken_up_are_named() {
        let new = "cache.size = '1MiB'\nlogging.level = 'debug'\n[[routes]]\npath = '/'\npublic = true";
        assert_eq!(after("consistency.lease = '1s'", new), ["cache.size", "consistency.lease"]);
        assert_eq!(after("[cache]\nsize = '1MiB'", "# A note.\ncache.size = '1MiB'"), [""; 0]);
    }

    #[test]
    fn the_settings_in_force_have_what_a_part_took_and_nothing_that_waits_for_a_restart() {
        let parse = |text: &str| Config::parse(Path::new("attrium.toml"), text).unwrap();
        let kept = "server.keep_last_good = true\nserver.api_token_file = 'a'\n";
        let started = parse(&format!("{kept}[[routes]]\npath = '/'\npublic = true"));
        let mut new =
            parse("cache.size = '1MiB'\nlogging.level = 'debug'\nconsistency.predictor = 'none.wasm'");
        keep_guards(&started, &mut new);
        let mut in_force = InForce::new(&started);
        in_force.take(&new, |part| part != "plugins");
        let copy = parse(&in_force.last_good_copy().unwrap());
        assert_eq!(table_of(&copy), table_of(&parse(&format!("{kept}logging.level = 'debug'"))));
    }

    #[test]
    fn a_socket_keeps_its_kind_and_takes_another_certificate() {
        let tls = |name| format!("server.tls = {{ certificate = '{name}', key = 'k' }}");
        assert_eq!(after(&tls("a"), &tls("b")), [""; 0]);
        assert_eq!(after(&tls("a"), ""), ["server.tls"]);
        assert_eq!(after("", "proxy.upstream = 'http://a'"), ["proxy"]);
    }
}
