//! Which settings a running process takes up, and which wait for its next start.

use std::collections::BTreeMap;

use toml::{Table, Value};

use super::root::Config;

/// The settings that change without a restart, each with all that is below it.
const RELOADED: [&str; 27] = [
    "archiver.token_file",
    "consistency.predictor",
    "consumers",
    "enforcement",
    "issuers",
    "logging.level",
    "policies.signed_as",
    "policies.jwks",
    "proxy.ca",
    "proxy.timeout",
    "proxy.tls",
    "proxy.upstream",
    "publishers",
    "relays",
    "routes",
    "scim.token_file",
    "server.admin_token_file",
    "server.allow_anonymous",
    "server.api_token_file",
    "server.ready_while_stale",
    "server.tls",
    "sets.similarity",
    "sets.threshold",
    "sign_in",
    "tests",
    "writers",
    "writes",
];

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
    flatten("", toml::from_str(&config.text).unwrap_or_default(), &mut values);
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
    let is_reloaded =
        |name: &str| RELOADED.iter().any(|known| is_within(name, known)) && !is_of_fetched_set(name);
    let all_names = old_values.keys().chain(new_values.keys());
    let changed = all_names.filter(|name| old_values.get(*name) != new_values.get(*name));
    let mut names = Vec::from_iter(changed.filter(|name| !is_reloaded(name)).cloned());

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
    fn a_socket_keeps_its_kind_and_takes_another_certificate() {
        let tls = |name| format!("server.tls = {{ certificate = '{name}', key = 'k' }}");
        assert_eq!(after(&tls("a"), &tls("b")), [""; 0]);
        assert_eq!(after(&tls("a"), ""), ["server.tls"]);
        assert_eq!(after("", "proxy.upstream = 'http://a'"), ["proxy"]);
    }
}
