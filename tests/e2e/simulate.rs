//! `attrium simulate`.

use crate::harness::{Project, UNSEEN_SEEDS, assert_contains, repository};

const TRACE: &str =
    "op,key,reader,size\nread,k,s1,100\nread,k,s1,100\nwrite,k,,100\nwrite,k,,100\nread,k,s1,100\n";

#[test]
fn the_fixed_strategies_cost_what_their_messages_add_up_to() {
    let project = Project::new().with("trace.csv", TRACE);
    let fetch = 450.0 + 300.0;
    let validation = 450.0 + 150.0;
    let notice = 150.0 + 150.0;
    let push = 300.0 + 150.0;
    for (predictor, bytes) in [
        ("validate", 2.0 * fetch + validation),
        ("invalidate", 2.0 * fetch + notice),
        ("push", fetch + 2.0 * push),
    ] {
        assert_eq!(project.simulated(predictor), bytes / 5.0);
    }
    let table = project.run(&["simulate", "trace.csv", "--predictor", "safiam"]).stdout;
    let rows: Vec<String> =
        table.lines().skip(3).map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(
        rows,
        [
            "validate 420.0 1.273 0.0%",
            "invalidate 360.0 1.091 33.3%",
            "push 330.0 1.000 66.7%",
            "safiam 360.0 1.091 33.3%"
        ]
    );
}

#[test]
fn several_predictors_are_played_at_once_and_a_far_one_spends_bytes_on_fewer_waits() {
    // The reader comes back after one write in five.
    let round = "read,k,s1,400\n".to_owned() + &"write,k,,400\n".repeat(5);
    let project = Project::new().with("trace.csv", "op,key,reader,size\n".to_owned() + &round.repeat(300));
    let queries = |prices: [&str; 2]| {
        let both = ["simulate", "trace.csv", "--json", "--predictor", "push", "--predictor", "adaptive"];
        let printed = project.run(&[&both[..], &prices].concat()).stdout;
        let results = Vec::from_iter(printed.lines().map(|line| line.parse::<serde_json::Value>().unwrap()));
        assert_eq!(Vec::from_iter(results.iter().map(|one| &one["predictor"])), ["push", "adaptive"]);
        results[1]["queries"].as_u64().unwrap()
    };
    assert!(queries(["--round-trip-bytes", "0"]) > 250);
    assert!(queries(["--round-trip", "80ms"]) < 50);
}

#[test]
fn a_trace_reads_the_same_as_a_spreadsheet_saves_it() {
    let utf16 =
        format!("\u{feff}{}", TRACE.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let titled = format!(
        "My trace;;;\r\n\r\n{};;;\r\n",
        TRACE.to_uppercase().replace(',', "; ").replace('\n', "\r\n")
    );
    let reordered = "size,note,\"Reader\",key,op\r100.0,,s,k,read\r1.00E+02,,s,k,read\r100,,,k,write\r100,,,k,write\r100,x,s,k,read";
    for saved in [utf16, titled.into_bytes(), reordered.into()] {
        assert_eq!(Project::new().with("trace.csv", saved).simulated("push"), 330.0);
    }
}

#[test]
fn a_size_may_be_grouped_and_the_last_row_cut_short() {
    let plain = Project::new().with("trace.csv", TRACE.replace("100", "1200")).simulated("push");
    for saved in [TRACE.replace("100", "\"1,200\""), TRACE.replace(',', ";").replace("100", "1.200")] {
        assert_eq!(Project::new().with("trace.csv", saved).simulated("push"), plain);
    }
    for cut in ["re", "read,k", "read,k,s1,", "read,\"k"] {
        let project = Project::new().with("trace.csv", format!("{TRACE}{cut}"));
        project
            .run(&["simulate", "trace.csv"])
            .expect(0, "trace.csv:7: the trace ends in mid-row")
            .expect(0, "3 reads");
    }
}

#[test]
fn a_faulty_trace_or_predictor_is_named() {
    for (trace, message) in [
        ("read,k,s1,100\n".to_owned(), "trace.csv: there is no header"),
        (format!("{TRACE}read,k\nread,k,s1,1\n"), "trace.csv:7: a read needs a `reader`"),
        (format!("{TRACE}read,k,s1,1.000\n"), "trace.csv:7: `size` must be"),
        ("op,key,reader,size\n".into(), "there are no reads or writes"),
        (format!("{TRACE}raed,k,s1,1"), r#"trace.csv:7: `op` must be read or write, not "raed""#),
        (format!("Title\n\n{TRACE}read,k,,1").replace('\n', "\r\n"), "trace.csv:9: a read needs a `reader`"),
        (format!("{TRACE}\n\nread,k,s1,1048577"), "trace.csv:9: `size` must be a whole number up to 1048576"),
    ] {
        Project::new().with("trace.csv", trace).run(&["simulate", "trace.csv"]).expect(2, message);
    }
    let unruly = repository("tests/fixtures/unruly-predictor.wasm");
    let project =
        Project::new().with("trace.csv", "op,key,reader,size,set\nread,k,s,1,calm\nread,k,s,1,trap");
    project
        .run(&["simulate", "trace.csv", "--predictor", unruly.to_str().unwrap()])
        .expect(1, "at request 2, the predictor trapped");
    project.run(&["simulate", "trace.csv", "--plot", "./trace.csv"]).expect(2, "would overwrite");
    project.run(&["simulate", "trace.csv", "--predictor", "best"]).expect(2, "safiam, adaptive, or the path");
}

#[test]
fn the_plot_has_a_line_for_each_predictor_and_keeps_its_name_as_text() {
    let project = Project::new()
        .with("trace.csv", TRACE)
        .with("<b>&.wasm", std::fs::read(repository("plugins/prebuilt/push.wasm")).unwrap());
    project
        .run(&["simulate", "trace.csv", "--predictor", "<b>&.wasm", "--plot", "plot.svg", "--json"])
        .expect(0, "bytes_per_request");
    let plot = std::fs::read_to_string(project.path("plot.svg")).unwrap();
    assert_eq!(plot.matches("<polyline").count(), 4);
    assert_eq!(plot.matches("<circle").count(), 4);
    assert_contains(&plot, ">330.0 &lt;b&gt;&amp;.wasm<");
}

#[test]
#[ignore = "needs Python, and the trace generator in ATTRIUM_TRACES"]
fn the_fixed_strategies_agree_with_the_reference() {
    for workload in ["paper", "fleet", "bursts", "tail"] {
        let project = Project::new().with_trace(workload, 1);
        let reference = project.reference_costs();
        for fixed in ["validate", "invalidate", "push"] {
            // The reference is rounded to two places.
            assert!((project.simulated(fixed) - reference[fixed]).abs() < 0.006, "{workload}, {fixed}");
        }
    }
}

#[test]
#[ignore = "needs Python, and the trace generator in ATTRIUM_TRACES"]
fn adaptive_keeps_its_margin_over_the_cheapest_baseline() {
    for (workload, most) in [("paper", 0.98), ("fleet", 0.82), ("bursts", 0.91), ("tail", 0.90)] {
        let shares = UNSEEN_SEEDS.map(|seed| {
            let project = Project::new().with_trace(workload, seed);
            let baselines = project.reference_costs().into_iter().filter(|(name, _)| name != "clairvoyant");
            project.simulated("adaptive") / baselines.map(|(_, cost)| cost).fold(f64::INFINITY, f64::min)
        });
        assert!(shares.iter().sum::<f64>() / shares.len() as f64 <= most, "{workload}: {shares:?}");
    }
}
