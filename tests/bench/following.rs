//! Following a database: a snapshot against an import, the changes that it keeps up with, and what a commit waits for.

use std::time::{Duration, Instant};

use crate::harness::{Postgres, Project, Server, Session, eventually};
use crate::writes::{Fleet, TOKEN};

const COMMITS: usize = 300;
const USERS: &str =
    "[[sources.tables]]\ntable = 'users'\ntype = 'user'\nattributes = ['email', 'age', 'roles']";
const STEPS: &str = "[[sources.tables]]\ntable = 'users'\ntype = 'user'\nattributes = ['step']";

/// Waits until all that is committed is in force, however long that takes.
fn catch_up(authority: &Server) {
    while authority.try_sync().unwrap().status != 204 {}
}

fn peak_mebibytes(server: &Server) -> f64 {
    crate::mebibytes(server.pid().as_raw_nonzero(), "VmHWM")
}

pub fn snapshot() {
    println!(
        "| rows | import | snapshot | against the import | peak memory: importing | following |\n|--:|--:|--:|--:|--:|--:|"
    );
    for count in [100_000, 1_000_000] {
        // The ids are out of order, since sorted ones would be easier on the store.
        let postgres = Postgres::logical(&format!(
            "CREATE TABLE users (id text PRIMARY KEY, email text, age int, roles text[]);
             INSERT INTO users SELECT left(md5(n::text), 16), 'u' || n || '@example.com', n % 80, '{{viewer}}'
             FROM generate_series(1, {count}) AS n"
        ));
        let rows = postgres.sql(
            "COPY (SELECT id, email, age, to_json(roles) AS roles FROM users) TO STDOUT (FORMAT csv, HEADER)",
        );
        postgres.sql("CHECKPOINT");

        let project = Project::new().with("users.csv", rows);
        let authority = project.authority();
        let (import, _) =
            crate::measure(project.command(&["import", "users.csv", "--authority", &authority.url]));
        let importing = peak_mebibytes(&authority);
        drop(authority);

        let project = Project::new().following(&postgres, USERS);
        let authority = project.authority();
        let snapshot = crate::milliseconds(|| catch_up(&authority)) / 1e3;
        assert_eq!(authority.metric("attrium_source_snapshot_rows", &[]), f64::from(count));
        let following = peak_mebibytes(&authority);
        println!(
            "| {count} | {import:.1} s | {snapshot:.1} s | {:.2} | {importing:.0} MiB | {following:.0} MiB |",
            snapshot / import
        );
    }
}

fn users_with_steps(count: u32) -> Postgres {
    Postgres::logical(&format!(
        "CREATE TABLE users (id int PRIMARY KEY, step int); INSERT INTO users SELECT generate_series(0, {count} - 1), 0"
    ))
}

/// The changes are committed while no authority runs, so that the application does not compete for the processors.
pub fn changes() {
    const ROWS: u32 = 200_000;
    println!(
        "| rows in a transaction | changes a second | against the first | peak memory |\n|--:|--:|--:|--:|"
    );
    let postgres = users_with_steps(ROWS);
    let project = Project::new().following(&postgres, STEPS);
    catch_up(&project.authority());
    let mut first = None;
    for size in [1, 100, ROWS] {
        let authority = project.authority();
        catch_up(&authority);
        // Staged values are moved into place after their switch, and that must not count for the next size.
        let pid = authority.pid().as_raw_nonzero();
        eventually("the authority is idle", || {
            let before = crate::processor_seconds(pid);
            std::thread::sleep(Duration::from_secs(6));
            crate::processor_seconds(pid) - before < 0.3
        });
        authority.stop();

        // The rows come in no order, as an application's would.
        let mut session = Session::open(&postgres);
        session.run("SET synchronous_commit = off");
        session.run(&format!(
            "DO $$ BEGIN FOR batch IN 0..{ROWS} / {size} - 1 LOOP
                UPDATE users SET step = step + 1 WHERE id = ANY (ARRAY(
                    SELECT (n::bigint * 7919 % {ROWS})::int FROM generate_series(batch * {size}, batch * {size} + {size} - 1) AS n));
                COMMIT;
            END LOOP; END $$"
        ));
        let authority = project.authority();
        let began = Instant::now();
        catch_up(&authority);
        let rate = f64::from(ROWS) / began.elapsed().as_secs_f64();
        eventually("all are counted", || {
            authority.metric("attrium_source_changes_total", &[]) == f64::from(ROWS)
        });
        let memory = peak_mebibytes(&authority);
        println!("| {size} | {rate:.0} | {:.2} | {memory:.0} MiB |", rate / *first.get_or_insert(rate));
    }
}

/// The times of some commits that each change the row which every sidecar holds, shortest first.
fn commit_times(postgres: &Postgres, level: &str, after: impl Fn()) -> Vec<f64> {
    let mut session = Session::open(postgres);
    session.run(&format!("SET synchronous_commit = {level}"));
    let commit = |_| {
        std::thread::sleep(Duration::from_millis(10));
        crate::milliseconds(|| {
            session.run("UPDATE users SET step = step + 1 WHERE id = 0");
            after();
        })
    };
    let mut times = Vec::from_iter((0..COMMITS).map(commit));
    times.sort_by(f64::total_cmp);
    times
}

pub fn commits() {
    println!(
        "| sidecars | at `local` | with a `sync` | at `remote_apply` | its 99th percentile | it adds | against `local` |\n\
         |--:|--:|--:|--:|--:|--:|--:|"
    );
    for count in [1, 10, 100] {
        let postgres = users_with_steps(1000);
        let project =
            Project::new().following(&postgres, "").with_variable("ATTRIUM_SIDECAR_TOKEN", Some(TOKEN));
        project.follow_with("consistency.predictor = 'push'", STEPS);
        let authority = project.authority();
        authority.sync();
        let _fleet = Fleet::connect(&authority, count, 1);
        let local = commit_times(&postgres, "local", || {})[COMMITS / 2];
        let synced = commit_times(&postgres, "local", || authority.sync())[COMMITS / 2];
        postgres.enlist();
        authority.sync();
        let pushes = || authority.metric("attrium_strategy_choices_total", &["user"]);
        let before = pushes();
        let applied = commit_times(&postgres, "remote_apply", || {});
        assert_eq!(pushes() - before, f64::from(count) * COMMITS as f64, "each got every push");
        let median = applied[COMMITS / 2];
        println!(
            "| {count} | {local:.2} ms | {synced:.2} ms | {median:.2} ms | {:.2} ms | {:.2} ms | {:.1} |",
            applied[COMMITS * 99 / 100],
            median - local,
            median / local
        );
    }
}
