//! The reverse proxy: its rate beside nginx's, and its memory under large bodies.

use std::io::{BufRead, BufReader, Read, Write};

use serde_json::json;

use crate::harness::{Background, Issuer, Project, Reply, Server, Upstream, free_port};

const USERS: usize = 1000;
const TURNS: usize = 5;

/// The example's project, with a key of our own.
fn sidecar(upstream: &str, issuer: &Issuer, routes: &str) -> (Project, Server) {
    let user = |n| json!({"type": "user", "id": format!("u{n}"), "properties": {"email": format!("u{n}@example.com"), "roles": ["viewer"]}});
    let project = Project::example("proxy")
        .with("demo/keys.json", issuer.jwks())
        .with_data((0..USERS).map(user).collect());
    std::fs::remove_dir_all(project.path("tests")).unwrap();
    let settings = std::fs::read_to_string(project.path("attrium.toml")).unwrap();
    project.write(
        "attrium.toml",
        settings.replace("http://127.0.0.1:3000", upstream).replace(":8080", ":0") + routes,
    );
    let server = crate::serve_on_one_core(&project);
    (project, server)
}

fn nginx(core: &str, more: &str, location: &str) -> (String, Background, Project) {
    let project = Project::new();
    let port = free_port();
    let paths = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"]
        .map(|name| format!("{name}_temp_path {name};"))
        .concat();
    let server = format!(
        "server {{ listen 127.0.0.1:{port}; keepalive_requests 10000000; location / {{ {location} }} }}"
    );
    project.write("nginx.conf", format!("daemon off; pid pid; error_log stderr; events {{}} http {{ access_log off; {paths} {more} {server} }}"));
    let folder = project.path("").display().to_string();
    let command =
        project.outside("taskset", &["--cpu-list", core, "nginx", "-p", &folder, "-c", "nginx.conf"]);
    (format!("127.0.0.1:{port}"), Background::start(command, port), project)
}

pub fn rate() {
    let (service, _service, _folder) = nginx("1", "", "return 200 '[]';");
    let pool = format!("upstream service {{ server {service}; keepalive 64; keepalive_requests 10000000; }}");
    let (plain, _plain, _folder) = nginx(
        "0",
        &pool,
        r#"proxy_pass http://service; proxy_http_version 1.1; proxy_set_header Connection "";"#,
    );
    let issuer = Issuer::new("https://login.example.com", "first");
    let (project, server) = sidecar(&format!("http://{service}"), &issuer, "");
    project.write("bearers", (0..USERS).map(|n| issuer.bearer(&format!("u{n}")) + "\n").collect::<String>());

    let urls = [format!("http://{plain}/todos"), server.proxy().url + "/todos"];
    let turns: Vec<_> =
        (0..TURNS).map(|_| urls.each_ref().map(|url| crate::load(&project, url, "bearers"))).collect();
    let rate = |at: usize| crate::median(turns.iter().map(|turn| turn[at].0));
    println!("| proxy | requests a second | of nginx | 99th percentile |\n|---|--:|--:|--:|");
    for (at, name) in ["nginx, checking nothing", "Attrium, with a JWT and Cedar"].iter().enumerate() {
        let p99 = crate::median(turns.iter().map(|turn| turn[at].1));
        println!("| {name} | {:.0} | {:.0}% | {p99:.2} ms |", rate(at), 100.0 * rate(at) / rate(0));
    }
}

pub fn bodies() {
    let upstream = Upstream::start();
    let issuer = Issuer::new("https://login.example.com", "first");
    let (_project, server) =
        sidecar(&upstream.url, &issuer, "\n[[routes]]\npath = '/files/{name}'\naction = 'can_read_todos'");
    let proxy = server.proxy();
    let bearer = issuer.bearer("u0");
    let pid = server.pid().as_raw_nonzero();
    let headers = [("authorization", &*bearer), ("connection", "close")];
    let mut first = None;
    println!("| each way | peak memory | against the first |\n|--:|--:|--:|");
    for mebibytes in [16, 128, 1024] {
        let bytes = mebibytes << 20;
        let piece = vec![0; 1 << 20];
        // Starts the system's record of the peak afresh.
        std::fs::write(format!("/proc/{pid}/clear_refs"), "5").unwrap();
        let mut upload = proxy
            .open("PUT /files/any", &[&headers[..], &[("content-length", &*bytes.to_string())]].concat());
        for _ in 0..mebibytes {
            upload.write_all(&piece).unwrap();
        }
        assert_eq!(Reply::read(upload).json()["length"], bytes);

        // The reader is the slower end, so a proxy that buffered would show it.
        let mut download = BufReader::new(proxy.open(&format!("GET /files/zeros?{mebibytes}"), &headers));
        assert!(download.by_ref().lines().next().unwrap().unwrap().contains("200"));
        assert_eq!(download.bytes().filter(|byte| matches!(byte, Ok(0))).count(), bytes);

        let peak = crate::mebibytes(pid, "VmHWM");
        println!("| {mebibytes} MiB | {peak:.1} MiB | {:.2} |", peak / *first.get_or_insert(peak));
    }
}
