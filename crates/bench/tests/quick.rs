//! Every experiment runs, and reports in the promised form. No figure is judged here.
#![cfg(test)]

use std::collections::BTreeSet;

#[test]
fn all_experiments_run_without_a_data_set() {
    let mut bench = std::process::Command::new(env!("CARGO_BIN_EXE_calico-bench"));
    let output = bench
        .args(["all", "--quick", "--json", "--scratch", env!("CARGO_TARGET_TMPDIR")])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut experiments = BTreeSet::new();
    for line in String::from_utf8(output.stdout).unwrap().lines() {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(
            line["system"].is_string() && line["value"].is_number() && line["unit"].is_string(),
            "{line}"
        );
        experiments.insert(line["experiment"].as_str().unwrap().to_owned());
    }
    assert!(
        [
            "translation",
            "translation-memory",
            "ablation",
            "hnsw",
            "filters",
            "ivf",
            "disk",
            "churn",
            "import",
            "ycsb",
            "ycsb-disk",
            "tpcc",
            "processes",
            "locks",
            "durability"
        ]
        .iter()
        .all(|&name| experiments.contains(name))
    );
}
