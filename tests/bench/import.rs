//! The time and the memory of importing a table, at one size and at ten times it.

use std::time::Instant;

use crate::harness::Project;

pub fn run() {
    println!(
        "| entities | import | against the first | peak memory: `attrium import` | the authority | export |\n|--:|--:|--:|--:|--:|--:|"
    );
    let mut first = None;
    for count in [100_000, 1_000_000] {
        // The ids are out of order, since sorted ones would be easier on the store.
        let row = |n: u64| {
            format!(
                "{:016x},u{n}@example.com,{},\"[\"\"viewer\"\"]\"\n",
                n.wrapping_mul(0x9e37_79b9_7f4a_7c15),
                n % 80
            )
        };
        let project = Project::new()
            .with("users.csv", format!("id,email,age,roles\n{}", String::from_iter((0..count).map(row))));
        let authority = project.authority();
        authority.put("todo/1", serde_json::json!({}));

        let (seconds, peak) =
            crate::measure(project.command(&["import", "users.csv", "--authority", &authority.url]));
        let began = Instant::now();
        project
            .run(&["export", "--authority", &authority.url, "--type", "user", "--output", "all.jsonl"])
            .expect(0, &format!("Exported {count} "));
        let memory = crate::mebibytes(authority.pid().as_raw_nonzero(), "VmHWM");
        let export = began.elapsed().as_secs_f64();
        println!(
            "| {count} | {seconds:.1} s | {:.1} | {peak:.0} MiB | {memory:.0} MiB | {export:.1} s |",
            seconds / *first.get_or_insert(seconds)
        );
    }
}
