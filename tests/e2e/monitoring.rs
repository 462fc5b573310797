//! examples/fleet and examples/monitoring, against the real programs.

use serde_json::Value;

use crate::fleet::{admins, ann, set_role};
use crate::harness::{
    Background, Client, Postgres, Project, SOURCE, Tls, URL_VARIABLE, eventually, free_port, repository,
};

fn example(name: &str) -> String {
    std::fs::read_to_string(repository("examples/monitoring").join(name)).unwrap()
}

#[test]
#[ignore = "needs curl"]
fn the_fleet_example_shows_a_revocation_everywhere() {
    let project = Project::new().with_variable("ATTRIUM", Some(env!("CARGO_BIN_EXE_attrium")));
    let output = project.program(repository("examples/fleet/run").to_str().unwrap(), &[]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let said = String::from_utf8(output.stdout).unwrap();
    let decisions: Vec<_> =
        said.lines().filter_map(|line| line.split_once(r#"{"decision":"#)).map(|(_, rest)| rest).collect();
    assert_eq!(decisions, ["true}", "true}", "true}", "false}", "false}", "false}"]);
}

#[test]
#[ignore = "needs promtool"]
fn each_alert_fires_when_it_should_and_not_before() {
    assert_eq!(
        example("alerts.yml").matches("- alert: ").count(),
        example("alerts.test.yml").matches("- alertname: ").count()
    );
    let mut promtool = Project::new().program("promtool", &["test", "rules", "alerts.test.yml"]);
    let output = promtool.current_dir(repository("examples/monitoring")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
#[ignore = "needs Prometheus and PostgreSQL"]
fn every_panel_and_alert_gets_data_from_a_live_fleet() {
    let postgres = Postgres::logical("CREATE TABLE teams (id int PRIMARY KEY)");
    let source = format!("log.enabled = true\n{SOURCE}[[sources.tables]]\ntable = 'teams'\ntype = 'team'");
    let of_fleet = |settings: &str| {
        admins(settings).with_variable("ATTRIUM_SIDECAR_TOKEN", Some("token-of-the-sidecars"))
    };
    let project = of_fleet(&source).with_variable(URL_VARIABLE, Some(&postgres.url()));
    let authority = project.authority();
    // Only a process with a certificate tells when that expires. The example scrapes no TLS, but the proxy may have it.
    let proxy = "[proxy]\nlisten = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'\n";
    let of_sidecars =
        of_fleet(&format!("log.enabled = true\n{proxy}{}", Tls::CONFIG.replace("server", "proxy")));
    Tls::install(&of_sidecars);
    let sidecars = [(); 3].map(|()| of_sidecars.sidecar(&authority.url));
    let servers = [&authority].into_iter().chain(&sidecars).zip(8180..);
    let config = servers.fold(example("prometheus.yml"), |text, (server, port)| {
        text.replace(&format!("127.0.0.1:{port}"), server.address())
    });
    project.write("prometheus.yml", config.replace("scrape_interval: 5s", "scrape_interval: 1s"));
    project.write("alerts.yml", example("alerts.yml"));
    let port = free_port();
    let listen = format!("--web.listen-address=127.0.0.1:{port}");
    let _prometheus = Background::start(
        project.outside("prometheus", &["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", &listen]),
        port,
    );

    let dashboard: Value = serde_json::from_str(&example("dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    assert_eq!([&panels[0]["title"], &panels[1]["title"]], ["Cache hits", "Bandwidth"]);
    let targets = panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let mut queries: Vec<String> =
        targets.map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "1m")).collect();
    // An alert has no data while all is well, but the metrics that it watches must exist.
    let alerts = example("alerts.yml");
    queries.extend(
        alerts
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|word| word.starts_with("attrium_"))
            .map(Into::into),
    );

    let prometheus = Client::new(&format!("http://127.0.0.1:{port}"));
    for query in queries {
        let form: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        eventually(&format!("there is data for {query}"), || {
            for (role, permitted) in [("guest", false), ("admin", true)] {
                set_role(&authority, role);
                assert!(sidecars.iter().cycle().take(9).all(|sidecar| ann(sidecar) == permitted));
            }
            let reply = prometheus.try_send("GET", &format!("/api/v1/query?query={form}"), &[], b"").ok();
            let answer =
                reply.filter(|reply| reply.status != 503).map(|reply| reply.json()).unwrap_or_default();
            answer["data"]["result"]
                .as_array()
                .is_some_and(|series| series.iter().any(|one| one["value"][1] != "NaN"))
        });
    }
}
