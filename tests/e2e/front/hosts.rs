//! Routes that match a host, and name their own upstream.

use super::gateway_programs::Gateway;
use super::{ISSUER, MEMBERS, Site};
use crate::harness::{Client, Upstream, free_port};

#[test]
fn each_host_has_its_own_routes_and_upstream_however_its_name_is_spelt() {
    let admin = Upstream::start();
    let policy =
        format!(r#"{MEMBERS} forbid (principal, action, resource == route::"admin.example.com/secret");"#);
    let routes = format!(
        "[[routes]]\npath = '/{{*rest}}'\nhost = ['www.example.com', '*.cdn.example.com']\npublic = true\n\
        [[routes]]\npath = '/{{*rest}}'\nhost = 'admin.example.com'\nupstream = '{}'\n\
        [[routes]]\npath = '/secret'\nhost = 'admin.example.com'\n",
        admin.url
    );
    let site = Site::bare(&policy, &format!("{ISSUER}{routes}"));
    let (_server, proxy) = site.serve();
    let bearer = site.issuer.bearer("ann");
    let status = |host: &str, path: &str, more: &[(&str, &str)]| {
        proxy.send("GET", path, &[&[("host", host)], more].concat(), "").status
    };
    for host in ["www.example.com", "eu.cdn.example.com"] {
        assert_eq!(status(host, "/secret", &[]), 200);
    }
    assert_eq!([site.upstream.seen().len(), admin.seen().len()], [2, 0]);

    for host in ["admin.example.com", "ADMIN.example.com:8443", "admin.example.com."] {
        assert_eq!(status(host, "/users", &[]), 401, "{host}");
        assert_eq!(status(host, "/users", &[("authorization", &bearer)]), 200, "{host}");
        assert_eq!(status(host, "/secret", &[("authorization", &bearer)]), 403, "{host}");
    }
    assert_eq!([site.upstream.seen().len(), admin.seen().len()], [0, 3]);

    assert_eq!(status("other.example.com", "/users", &[("authorization", &bearer)]), 403);
    for claim in [("x-forwarded-host", "admin.example.com"), ("forwarded", "host=admin.example.com")] {
        let reply = proxy.send("GET", "/secret", &[("host", "www.example.com"), claim], "");
        assert!(reply.status == 400 || !reply.text.contains("admin.example.com"), "{reply:?}");
    }
}

#[test]
#[ignore = "needs nginx, Caddy, Traefik and Envoy"]
fn behind_each_gateway_no_target_or_header_passes_one_host_off_as_another() {
    let routes = "[[routes]]\npath = '/{*rest}'\nhost = 'todo.example'\npublic = true\n\
        [[routes]]\npath = '/{*rest}'\nhost = 'admin.example'\n";
    let site = Site::bare(MEMBERS, &format!("{ISSUER}{routes}"));
    let (server, _) = site.serve();
    for gateway in Gateway::ALL {
        let port = free_port();
        let _running = gateway.start(port, &site.project, &server, &site.upstream);
        let client = Client::new(&format!("http://127.0.0.1:{port}"));
        assert_eq!(client.raw("GET /page", &[]).status, 200, "{gateway:?}");
        let claim = ("x-forwarded-host", "todo.example");
        for refused in [
            client.send("GET", "/secret", &[("host", "admin.example")], ""),
            client.send("GET", "/secret?nginx_host=todo.example", &[("host", "admin.example"), claim], ""),
            client.raw("GET http://admin.example/secret", &[]),
        ] {
            assert!(matches!(refused.status, 400 | 401 | 403), "{gateway:?}: {refused:?}");
        }
    }
    let described = [("x-original-method", "GET"), ("x-original-url", "http://todo.example/page")];
    assert_eq!(server.send("GET", "/forward-auth/ingress-nginx", &described, "").status, 503);
}
