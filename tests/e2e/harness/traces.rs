use std::collections::BTreeMap;

use super::Project;

/// `adaptive` was tuned on seeds 1 to 6, and never on these.
pub const UNSEEN_SEEDS: [u32; 5] = [101, 102, 103, 104, 105];

impl Project {
    fn generator(&self, arguments: &[&str]) -> Vec<u8> {
        let script =
            std::env::var("ATTRIUM_TRACES").expect("set ATTRIUM_TRACES to the trace generator's path");
        let output = self.program("python3", &[&[&*script], arguments].concat()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    /// Adds a generated trace.csv.
    pub fn with_trace(self, workload: &str, seed: u32) -> Self {
        let trace = self.generator(&["make", workload, &seed.to_string()]);
        self.with("trace.csv", trace)
    }

    /// Bytes a request on trace.csv, by the generator's own model of each baseline.
    pub fn reference_costs(&self) -> BTreeMap<String, f64> {
        serde_json::from_slice(&self.generator(&["cost", "trace.csv"])).unwrap()
    }

    /// Bytes a request on trace.csv, by `attrium simulate`.
    #[track_caller]
    pub fn simulated(&self, predictor: &str) -> f64 {
        let run = self.run(&["simulate", "trace.csv", "--predictor", predictor, "--json"]);
        serde_json::from_str::<serde_json::Value>(&run.expect(0, "").stdout).unwrap()["bytes_per_request"]
            .as_f64()
            .unwrap()
    }
}
