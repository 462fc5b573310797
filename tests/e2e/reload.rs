//! Changes to policies/ while the sidecar runs.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Project, Server, eventually, request};

const FAST: &str = "policies.poll = '5ms'";

fn permitting(action: &str) -> String {
    format!(r#"permit (principal, action == Action::"{action}", resource);"#)
}

fn await_permit(server: &Server, action: &str) {
    eventually(&format!("{action} is permitted"), || server.permits("user/ann", action, "doc/1"));
}

/// Updates policies/ as Kubernetes updates a ConfigMap: each file links through `..data`.
fn mount(project: &Project, generation: usize, files: &[(&str, Vec<u8>)]) {
    let folder = format!("..2026_{generation}");
    for (name, content) in files {
        project.write(format!("policies/{folder}/{name}"), content);
    }
    symlink(&folder, project.path("policies/..data_tmp")).unwrap();
    fs::rename(project.path("policies/..data_tmp"), project.path("policies/..data")).unwrap();
    for (name, _) in files {
        symlink(format!("..data/{name}"), project.path("policies").join(name)).ok();
    }
    fs::remove_dir_all(project.path(format!("policies/..2026_{}", generation.wrapping_sub(1)))).ok();
}

#[test]
fn a_hundred_swaps_under_load_drop_no_request_and_mix_no_sets() {
    // Set N permits `a{N}` by one file and `b{N}` by another. Each file forbids all of other sets,
    // so files of two sets together would permit nothing.
    let set = |n: usize| {
        let file = |own| {
            format!(
                r#"{} forbid (principal, action, resource) unless {{ action in [Action::"a{n}", Action::"b{n}"] }};"#,
                permitting(&format!("{own}{n}"))
            )
        };
        [("a.cedar", file("a").into_bytes()), ("b.cedar", file("b").into_bytes())]
    };
    let project = Project::new().with_config(FAST);
    mount(&project, 0, &set(0));
    let server = project.serve();
    let swapping = AtomicBool::new(true);

    let mut batch = request("user/ann", "unused", "doc/1");
    batch["evaluations"] = ["a", "b"]
        .iter()
        .flat_map(|file| (0..=100).map(move |n| json!({"action": {"name": format!("{file}{n}")}})))
        .collect();
    let load = || {
        let mut latest = 0;
        let mut answers = 0;
        while swapping.load(Ordering::Relaxed) {
            let answer = server.ask("evaluations", &batch).json();
            let decisions = answer["evaluations"].as_array().unwrap();
            assert!(decisions.iter().all(|one| one.get("context").is_none()), "{answer}");
            let permitted: Vec<usize> =
                (0..decisions.len()).filter(|&at| decisions[at]["decision"] == true).collect();
            assert!(
                matches!(permitted[..], [a, b] if b == a + 101 && a >= latest),
                "{permitted:?} after set {latest}"
            );
            latest = permitted[0];
            answers += 1;
        }
        answers
    };
    std::thread::scope(|scope| {
        let callers = [(); 3].map(|()| scope.spawn(load));
        let swaps = scope.spawn(|| {
            for n in 1..=100 {
                mount(&project, n, &set(n));
                await_permit(&server, &format!("a{n}"));
            }
        });
        let swapped = swaps.join();
        swapping.store(false, Ordering::Relaxed);
        swapped.unwrap();
        assert!(callers.map(|caller| caller.join().unwrap()).iter().sum::<u32>() >= 100);
    });
}

#[test]
fn each_file_of_a_config_map_loads_once_and_each_swap_takes_effect() {
    let project = Project::new();
    mount(&project, 0, &[("main.cedar", permitting("0").into())]);
    project.run(&["check", "."]).expect(0, "1 policy file,");
    let server = project.serve();
    for n in 1..=2 {
        mount(&project, n, &[("main.cedar", permitting(&n.to_string()).into())]);
        await_permit(&server, &n.to_string());
    }
    eventually("both swaps are counted", || {
        server.find_metric("attrium_plugin_reloads_total", &["policy", "loaded"]) == Some(2.0)
    });
}

#[test]
fn a_broken_change_is_reported_and_leaves_the_last_good_set_in_force() {
    let project = Project::cedar(&permitting("old")).with_config(FAST);
    let server = project.serve();
    let huge = |megabytes: u64| {
        fs::File::create(project.path(".scratch")).unwrap().set_len(megabytes << 20).unwrap()
    };
    let place =
        |name: &str| fs::rename(project.path(".scratch"), project.path("policies").join(name)).unwrap();
    let breaks: [(&str, &dyn Fn(), &str); 5] = [
        (
            "b.cedar",
            &|| project.write("policies/b.cedar", "// fine\npermit (principal action);"),
            "policies/b.cedar:2:19: unexpected token `action`",
        ),
        (
            "c.cedar",
            &|| (huge(5), place("c.cedar")).1,
            "policies/c.cedar: the file is over the limit of 4 MiB",
        ),
        (
            "d.wasm",
            &|| (huge(65), place("d.wasm")).1,
            "policies/d.wasm: the file is over the limit of 64 MiB",
        ),
        (
            "e.cedar",
            &|| symlink("gone", project.path("policies/e.cedar")).unwrap(),
            "policies/e.cedar: No such file",
        ),
        (
            "f.cedar",
            &|| project.write("policies/f.cedar", b"// Zo\xeb"),
            "policies/f.cedar:1:6: this is not UTF-8",
        ),
    ];
    for (name, add, report) in breaks {
        server.signal(Signal::STOP);
        add();
        project.write("policies/main.cedar", permitting(name));
        server.signal(Signal::CONT);
        server.await_log(report);
        eventually("the gauge shows it", || {
            server.find_metric("attrium_plugin_broken", &["policy"]) == Some(1.0)
        });
        assert!(!server.permits("user/ann", name, "doc/1"), "no part of a broken set goes live");
        server.get("/readyz").expect(200, "ready");

        fs::remove_file(project.path("policies").join(name)).unwrap();
        await_permit(&server, name);
        eventually("the gauge clears", || {
            server.find_metric("attrium_plugin_broken", &["policy"]) == Some(0.0)
        });
    }
}

#[test]
fn plugins_come_and_go_and_an_emptied_folder_denies() {
    let project = Project::example("todo").with_config(&format!("{FAST}\npolicies.require_tests = false"));
    let server = project.serve();
    let names = || {
        let text = server.get("/metrics").text;
        let listed = text.lines().filter(|line| line.starts_with(r#"attrium_plugin_info{kind="policy""#));
        Value::from_iter(listed.map(|line| line.split('"').nth(3).unwrap()))
    };
    assert_eq!(names(), json!(["cedar"]));
    project.write(
        "policies/more/unruly.wasm",
        fs::read(Project::unruly().path("policies/unruly.wasm")).unwrap(),
    );
    await_permit(&server, "permit");
    fs::remove_file(project.path("policies/todo.cedar")).unwrap();
    eventually("Cedar is gone", || names() == json!(["more/unruly.wasm"]));
    fs::remove_dir_all(project.path("policies/more")).unwrap();
    server.await_log("there are no policies, so every request is denied");
    eventually("nothing is permitted", || !server.permits("user/ann", "permit", "doc/1"));
}

#[test]
fn a_rewrite_of_the_same_size_and_time_is_noticed() {
    let project = Project::cedar(&permitting("aaa")).with_config(FAST);
    let server = project.serve();
    let path = project.path("policies/main.cedar");
    let modified = path.metadata().unwrap().modified().unwrap();
    fs::write(&path, permitting("bbb")).unwrap();
    fs::File::open(&path).unwrap().set_modified(modified).unwrap();
    await_permit(&server, "bbb");
}
