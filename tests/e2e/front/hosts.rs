//! Routes that match a host, and name their own upstream.

use super::{ISSUER, MEMBERS, Site};
use crate::harness::Upstream;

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
