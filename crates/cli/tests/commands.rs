//! The `calico` command as a user runs it.
#![cfg(test)]
#![cfg(unix)]

use serde_json::{Value, json};
use std::process::Command;
use tempfile::TempDir;

struct Shell(TempDir);

impl Shell {
    fn new() -> Self {
        let shell = Self(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        let mut rng = fastrand::Rng::with_seed(1);
        let line = |_| (0..8).map(|_| rng.u8(..).to_string()).collect::<Vec<_>>().join(",") + "\n";
        shell.write("base.csv", (0..3000).map(line).collect::<String>());
        shell
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), content).unwrap();
    }

    /// The exit code, standard output and standard error.
    fn run(&self, script: &str) -> (i32, String, String) {
        let script = format!("set -eo pipefail; calico() {{ \"$CALICO\" \"$@\"; }}; {script}");
        let mut bash = Command::new("bash");
        let output = bash
            .args(["-c", &script])
            .env("CALICO", env!("CARGO_BIN_EXE_calico"))
            .current_dir(self.0.path())
            .output()
            .unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8_lossy(&output.stdout).into(),
            String::from_utf8_lossy(&output.stderr).into(),
        )
    }

    fn out(&self, script: &str) -> String {
        let (code, out, errors) = self.run(script);
        assert_eq!(code, 0, "{script}: {errors}");
        out
    }

    fn json(&self, script: &str) -> Vec<Value> {
        self.out(script).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn fails(&self, script: &str, code: i32, message: &str) {
        let (found, _, errors) = self.run(script);
        assert!(found == code && errors.contains(message), "{script}: {found} {errors}");
    }
}

#[test]
fn imports_number_on_and_searches_report_recall() {
    let shell = Shell::new();
    assert_eq!(shell.out("head -2000 base.csv | calico import db c -; tail -1000 base.csv | gzip | calico import db c - --threads 1"), "");
    shell.out("sed -n '6p;2501p' base.csv > queries.csv; printf '5,5\n7,7\n' > truth.csv");
    let hits = shell.json("calico search db c queries.csv -k 1 --json --memory 2MiB");
    assert_eq!(
        hits,
        [
            json!({"query": 0, "ids": [5], "distances": [0.0]}),
            json!({"query": 1, "ids": [2500], "distances": [0.0]})
        ]
    );
    let (_, table, summary) = shell.run("calico search db c queries.csv -k 1 --truth truth.csv");
    assert!(table.lines().count() == 3 && summary.contains("recall@1 0.5000"), "{table} {summary}");
    assert!(shell.out("calico info db").contains("\"c\": 3000 rows, 8 dimensions, l2, hnsw"));
    assert_eq!(shell.json("calico info db --json")[0]["collections"][0]["rows"], 3000);
}

#[test]
fn export_round_trips_with_ids_and_metadata() {
    let shell = Shell::new();
    shell.write(
        "docs.csv",
        "id,v0,v1,lang,year\n=a,0.1,1,en,2019\nb,0,2,en,2024\n7,1e-9,3,de,2024\n",
    );
    shell.out("calico import db docs docs.csv --metric cosine --index ivf");
    assert_eq!(shell.json(r#"echo 1,1 | calico search db docs - --json --where '{"lang": "en", "year": {"$gte": 2020}}'"#)[0]["ids"], json!(["b"]));
    for name in ["out.csv", "out.tsv.gz", "out.jsonl"] {
        let again = shell.out(&format!("calico export db docs {name}; calico import db {name} {name}; calico export db {name} -"));
        assert_eq!(again, shell.out("calico export db docs -"));
    }
    shell.fails("calico export db docs out.npy", 0, "no room for the ids");
    shell.fails(
        "calico export db docs out.bvecs || { test ! -e out.bvecs; exit 1; }",
        1,
        "cannot hold",
    );
}

#[test]
fn a_bad_file_changes_nothing() {
    let shell = Shell::new();
    shell.out("(cat base.csv; echo 1,2,3,4,5,6,7,nan) > bad.csv; calico import db c base.csv; cp -r db before");
    shell.fails(
        "calico import db c bad.csv",
        1,
        "bad.csv: line 3001 (row 3000): component 7 is NaN",
    );
    shell.fails("calico import new c bad.csv", 1, "bad.csv");
    shell.fails(
        "echo 1,2 | calico import db c -",
        1,
        "line 1 (row 0): the row has 2 dimensions, not 8",
    );
    shell.fails("calico import db c base.csv --metric ip", 1, "other settings");
    shell.fails("printf 'a\\t1\\nb\\n' | calico kv load db t", 1, "line 2");
    shell.out("diff -r db before; test ! -e new");
}

#[test]
fn usage_errors_exit_2_and_a_closed_pipe_is_quiet() {
    let shell = Shell::new();
    for usage in [
        "",
        "search db",
        "info db --memory lots",
        "import db c f --metric manhattan",
        "search db c f -k 0",
        "search db c f --where '{'",
    ] {
        shell.fails(&format!("calico {usage}"), 2, "");
    }
    shell.fails("calico info nowhere", 1, "there is no database at nowhere");
    shell.out("calico import db c base.csv");
    for command in ["search db c base.csv", "export db c -"] {
        assert_eq!(
            shell.run(&format!("calico {command} | head -1 > /dev/null")),
            (0, String::new(), String::new())
        );
    }
}

#[test]
fn any_bytes_survive_put_dump_and_load() {
    let shell = Shell::new();
    shell.write("bytes", (0..=255u8).collect::<Vec<_>>());
    shell.out("calico kv put db t $'a\\tb' < bytes; for key in b c ca d; do calico kv put db t $key -1; done; calico kv delete db t d");
    shell.out("calico kv dump db t | calico kv load db copy; calico kv get db copy $'a\\tb' --raw | cmp - bytes");
    assert_eq!(shell.out("calico kv scan db copy --from b --reverse --limit 2"), "ca\t-1\nc\t-1\n");
    assert_eq!(
        shell.out("calico kv scan db copy --prefix ca; calico kv get db t b"),
        "ca\t-1\n-1\n"
    );
    shell.fails("calico kv get db t d", 1, "no key");
    shell.fails("calico kv put db t $(printf %01025d 0) v", 1, "1024");
}

#[test]
fn check_compact_and_backup_look_after_a_database() {
    let shell = Shell::new();
    shell.out("calico import db c base.csv; calico compact db; calico backup db copy; calico check copy; cmp <(calico export db c -) <(calico export copy c -)");
    shell.out("printf x | dd of=$(ls -S db/*.pages | sed -n 1p) bs=1 seek=9000 conv=notrunc");
    shell.fails("calico check db", 1, "page 2 of db/");
    shell.fails("calico backup db other", 1, "damaged");

    shell.out(
        "calico kv put copy t k v; printf x | dd of=$(grep -l CalicoV1 copy/*.pages) conv=notrunc",
    );
    let (code, listing, errors) = shell.run("calico info copy");
    assert!(code == 1 && listing.contains("table \"t\"") && errors.contains("damaged"), "{errors}");
}

// macOS refuses such a limit on address space.
#[cfg(target_os = "linux")]
#[test]
fn tight_process_limits_give_the_same_answers() {
    let shell = Shell::new();
    let job = "rm -rf db; calico import db c base.csv --index flat --threads 100; calico search db c base.csv --json --threads 100 --memory 1MiB";
    assert_eq!(shell.out(&format!("ulimit -v 2097152 -l 64; {job}")), shell.out(job));
}

#[test]
fn a_file_size_limit_is_an_error_and_keeps_the_last_commit() {
    let shell = Shell::new();
    shell.out("calico kv put db t kept 1");
    shell.fails(
        "trap '' XFSZ; ulimit -f 100; head -c 1000000 /dev/zero | calico kv put db t big",
        1,
        "File too large",
    );
    assert_eq!(shell.out("calico check db > /dev/null; calico kv dump db t"), "kept\t1\n");
}

#[test]
fn the_demo_searches_in_memory_and_from_disk() {
    let shell = Shell::new();
    for source in ["--rows 8000", "base.csv"] {
        let report = shell.out(&format!("calico demo {source}"));
        let recalls: Vec<f64> = report
            .lines()
            .rev()
            .take(2)
            .map(|line| line.split_whitespace().nth_back(2).unwrap().parse().unwrap())
            .collect();
        assert!(recalls.iter().all(|&recall| recall >= 0.95), "{report}");
    }
}

#[test]
fn the_examples_in_this_manual_and_the_released_one_run() {
    for folder in ["docs", "tests/released-manual"] {
        let manual = std::fs::read_to_string(format!("../../{folder}/command-line.md")).unwrap();
        let script = manual.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
        assert!(Shell::new().out(script).contains(r#"{"query":0,"ids":[2],"distances":[20.0]}"#));
    }
}

#[test]
fn an_import_chooses_its_index_and_reindex_changes_it() {
    let shell = Shell::new();
    let settings = || shell.json("calico info db --json").remove(0)["collections"][0].take();
    shell.out("for n in 1 2 3 4; do cat base.csv; done > many.csv; head -3 base.csv > queries.csv");
    shell.out("calico import db c many.csv --memory 1MiB --dtype float16");
    assert_eq!(
        (&settings()["index"], &settings()["dtype"], &settings()["rows"]),
        (&json!("ivf"), &json!("float16"), &json!(12_000))
    );
    for (flags, kind) in [
        ("--index flat", "flat"),
        ("", "flat"),
        ("--index auto --m 8", "hnsw"),
        ("--memory 1MiB", "ivf"),
    ] {
        shell.out(&format!("calico reindex db c {flags} && calico check db"));
        assert_eq!(settings()["index"], kind);
        assert_eq!(
            shell.json("calico search db c queries.csv -k 4 --json")[2]["ids"],
            json!([2, 3002, 6002, 9002])
        );
    }
    shell.fails("calico reindex db c --index tree", 2, "one of auto, hnsw, ivf, flat");
    shell.fails("calico reindex db other", 1, "no collection named");
    shell.fails(
        "echo 1,2,3,4,5,6,7,70000 | calico import db c -",
        1,
        "line 1 (row 0): the row has 70000 as component 7",
    );

    shell.out("calico import named c queries.csv");
    let (code, _, errors) = shell.run("calico import named c many.csv --memory 1MiB --index hnsw");
    assert_eq!((code, errors.matches("has outgrown its memory").count()), (0, 1), "{errors}");
}

#[test]
fn texts_are_imported_searched_and_exported() {
    let shell = Shell::new();
    shell.write(
        "docs.csv",
        "id,body,year,v0,v1\na,The disks are full,2024,0,0\nb,=full moon,2019,1,1\nc,,NA,2,2\n",
    );
    let (_, _, summary) =
        shell.run("calico import db c docs.csv --text-column body --language english");
    assert!(summary.contains("text: body; metadata: year (number)"), "{summary}");
    let ids = |script: &str| shell.json(script)[0]["ids"].clone();
    assert_eq!(ids("calico search db c --text 'full disk' --json"), json!(["a", "b"]));
    assert_eq!(
        ids("calico search db c --text full --where '{\"year\": 2019}' --json"),
        json!(["b"])
    );
    assert_eq!(ids("echo 2,2 | calico search db c - --text moon --json -k 2"), json!(["b", "c"]));
    assert!(shell.out("calico search db c --text disk").contains("The disks are full"));
    for format in ["jsonl", "json", "csv", "parquet"] {
        let copied = shell.out(&format!("calico export db c out.{format}; calico import db {format} out.{format}; calico export db {format} -"));
        assert_eq!(copied, shell.out("calico export db c -"));
    }
    shell.fails("calico import db c docs.csv --text-column title", 1, "no column \"title\"");
    shell.fails("calico search db c", 2, "QUERIES");
}

#[test]
fn several_files_and_folders_are_one_import() {
    let shell = Shell::new();
    shell.out("mkdir -p parts/lang=en; split -l 10 -d -a 3 --additional-suffix .csv base.csv parts/lang=en/");
    let (code, _, summary) =
        shell.run("ulimit -n 128; calico import db c parts base.csv --index flat");
    assert!(code == 0 && summary.contains("301 files: ids: none"), "{summary}");
    assert_eq!(shell.out("calico export db c - --format csv | grep -c lang"), "3000\n");
    let twins = shell.json("sed -n 2501p base.csv | calico search db c - -k 2 --json");
    assert_eq!(twins[0]["ids"], json!([2500, 5500]));

    shell.out("echo 1,2 > parts/z.csv; cp -r db before; mkdir empty");
    shell.fails("calico import db c parts", 1, "z.csv: line 1 (row 0): the row has 2 dimensions");
    shell.fails("calico import db new parts", 1, "z.csv");
    shell.fails("calico import db new empty", 1, "no file of a known format");
    shell.fails("echo a,1,2 | calico import db new parts/z.csv -", 1, "some files have ids");
    shell.out("diff -r db before");
}

#[test]
fn an_export_keeps_the_settings_or_says_how_to() {
    let shell = Shell::new();
    shell.write("docs.csv", "id,body,v0,v1\n1,disks,1,0\n");
    shell.out("calico import db c docs.csv --text-column body --metric cosine --language english --dtype float16 --m 8");
    let settings = |db: &str| {
        let info = shell.json(&format!("calico info {db} --json")).remove(0);
        ["metric", "language", "dtype", "m"].map(|name| info["collections"][0][name].clone())
    };
    for format in ["parquet", "arrow"] {
        shell.out(&format!(
            "calico export db c out.{format}; calico import {format} c out.{format}"
        ));
        assert_eq!(
            settings(format),
            [json!("cosine"), json!("english"), json!("float16"), json!(8)]
        );
    }
    shell.out("calico import other c out.parquet --metric ip");
    assert_eq!(settings("other")[..2], [json!("ip"), json!("english")]);
    shell.fails(
        "calico export db c out.jsonl",
        0,
        "--metric cosine --language english --dtype float16",
    );
}

#[test]
fn columns_that_filters_would_misjudge_are_pointed_out() {
    let shell = Shell::new();
    shell.write(
        "a.csv",
        "price,day,zip,n,v0,v1\n$5,31/01/2024,007,1,1,2\n$6,01/02/2024,100,2,3,4\n",
    );
    shell.write("b.jsonl", r#"{"n": "3", "vector": [5, 6]}"#);
    let (code, _, errors) = shell.run("calico import db c a.csv b.jsonl");
    assert_eq!((code, errors.matches("warning").count()), (0, 3), "{errors}");
    for cause in ["line 2 has \"$5\"", "dates as 2024-01-31", "\"n\" has both numbers and text"] {
        assert!(errors.contains(cause), "{errors}");
    }
}

const MAIL: &str = r#"{"id": 1, "t": [1, 0], "body": [0, 0, 1], "title": "Disks", "tenant": "a", "text": "disk full"}
{"id": 2, "t": [0, 1], "body": null, "title": "Moon", "tenant": "b"}
{"id": 3, "title": "Rain", "tenant": "a", "text": "rain"}
"#;

/// A shell whose collection `c` has two named vectors, which some rows lack.
fn with_named_vectors() -> Shell {
    let shell = Shell::new();
    shell.write("mail.jsonl", MAIL);
    shell.out("calico import db c mail.jsonl --vector title=t --vector body --partition-by tenant");
    shell
}

fn settings_of(shell: &Shell, db: &str) -> Value {
    shell.json(&format!("calico info {db} --json")).remove(0)["collections"][0].take()
}

#[test]
fn named_vectors_are_imported_searched_and_reindexed() {
    let shell = with_named_vectors();
    let ids = |script: &str| shell.json(script)[0]["ids"].clone();
    assert_eq!(ids("echo 0,2 | calico search db c - --using title --json"), json!([2, 1]));
    assert_eq!(ids("echo 0,0,2 | calico search db c - --using body --json"), json!([1]));
    assert_eq!(
        ids("echo 0,2 | calico search db c - --using title --text disk --weight 0.9 --json")[0],
        1
    );
    shell.fails("echo 0,2 | calico search db c -", 1, "Name one with --using");
    shell.fails("echo 0,2 | calico search db c - --using body", 1, "has 2 dimensions, not 3");

    shell.out("calico reindex db c --index ivf; calico reindex db c --using body --index flat");
    let listing = shell.out("calico info db");
    for part in [
        "3 rows, int ids, partitioned by \"tenant\"",
        "vector \"body\": 3 dimensions, l2, flat",
        "vector \"title\": 2 dimensions, l2, ivf",
    ] {
        assert!(listing.contains(part), "{listing}");
    }

    shell.out("printf 'id,body\n4,\"[1,1,1]\"\n5,\n' | calico import db c -");
    shell.out("printf 'id,text\n6,snow\n' | calico import db c -; echo 7,7 | calico import db c - --using title");
    let rows = shell.json("calico export db c -");
    assert_eq!(rows[3], json!({"id": 4, "vector:body": [1.0, 1.0, 1.0], "vector:title": null}));
    assert_eq!(rows[5]["text"], "snow");
    assert_eq!(rows[6], json!({"id": 7, "vector:body": null, "vector:title": [7.0, 7.0]}));

    shell.out("cp -r db before");
    for (script, cause) in [
        ("echo 1,2 | calico import db c -", "Name one with --using"),
        (r#"echo '{"embedding": [1, 2]}' | calico import db c -"#, "say which vector is meant"),
        (r#"echo '{"body": [1, 2]}' | calico import db c -"#, "has 2 dimensions, not 3"),
        (r#"echo '{"x": [1, 2]}' | calico import db c - --vector other=x"#, "no vector \"other\""),
        ("calico import db new mail.jsonl --vector title=typo", "no row has a vector in"),
        ("calico import db c mail.jsonl --partition-by title", "other settings"),
    ] {
        shell.fails(script, 1, cause);
    }
    shell.out("diff -r db before");
}

#[test]
fn exports_bring_back_every_vector_and_the_settings() {
    let shell = with_named_vectors();
    shell.out("calico add-vector db c text --dim 4 --metric cosine --dtype float16 --index flat");
    shell.write(
        "gaps.jsonl",
        r#"[{"vector": null, "_no_vector": true}, {"vector": [1], "vector:a": [2]}]"#,
    );
    shell.out("calico import gaps c gaps.jsonl");
    shell.write("notes.csv", "id;text;who\nx;The disks;it's me\n");
    shell.out(
        "calico import notes c notes.csv --no-vectors --language english --partition-by \"it's\"",
    );
    for db in ["db", "gaps", "notes"] {
        for format in ["parquet", "arrow", "jsonl", "json", "csv", "tsv"] {
            let (_, _, advice) = shell.run(&format!("calico export {db} c out.{format}"));
            let flags = advice.split_once("import it with").map_or("", |(_, flags)| flags);
            shell.out(&format!("rm -rf copy; calico import copy c out.{format} {flags}"));
            assert_eq!(settings_of(&shell, "copy"), settings_of(&shell, db), "{db} {format}");
            shell.out(&format!("calico import copy c out.{format}; cmp <(calico export copy c -) <(calico export {db} c -)"));
        }
    }
    assert_eq!(shell.json("calico search notes c --text disk --json")[0]["ids"], json!(["x"]));
    assert!(shell.out("calico info notes").contains("1 rows, no vectors, str ids"));
    shell.fails("calico import gaps c notes.csv", 1, "name the column of the vectors");
}

#[test]
fn a_matrix_holds_one_vector_of_every_row() {
    let shell = with_named_vectors();
    shell.fails("calico export db c out.npy", 1, "Name one with --using");
    shell.fails("calico export db c out.npy --using title", 1, "id 3 lacks the vector");
    shell.out("test ! -e out.npy; head -2 mail.jsonl | calico import two c - --vector title=t --vector body");
    shell.out("calico export two c out.npy --using title; calico import one c out.npy --using x; calico import one c out.npy");
    let rows = shell.json("calico export one c -");
    assert_eq!(rows[3], json!({"id": 3, "vector:x": [0.0, 1.0]}));
    let rows = shell.json("calico export db c - --using body");
    assert!(rows[0]["vector:body"].is_array() && rows[0].get("vector:title").is_none());
}

#[test]
fn collections_are_renamed_and_lose_vectors() {
    let shell = with_named_vectors();
    shell.out("echo 1,2 | calico import db old -; calico drop-vector db c body");
    shell.fails("calico drop-vector db c body", 1, "no vector \"body\"");
    shell.fails("calico rename db c old", 1, "old");
    shell.out("calico rename db c old --replace; calico rename db old new; calico check db");
    let info = shell.json("calico info db --json").remove(0);
    assert_eq!(info["collections"].as_array().unwrap().len(), 1);
    assert_eq!(info["collections"][0]["name"], "new");
    assert_eq!(shell.json("echo 0,1 | calico search db new - --json")[0]["ids"], json!([2, 1]));
}

#[test]
fn explain_prints_a_plan_for_each_query() {
    let shell = with_named_vectors();
    let plans = shell.json(
        r#"printf '1,0\n5,5\n' | calico explain db c - --using title --where '{"tenant": "a"}'"#,
    );
    assert_eq!(Vec::from_iter(plans.iter().map(|plan| &plan["hits"])), [1, 1]);
    let plan = shell.json("calico explain db c --text 'disk rain'").remove(0);
    assert!(plan["hits"] == 2 && plan["plan"].is_object() && plan["pages"].is_u64(), "{plan}");
}

#[test]
fn recall_is_measured_against_an_exact_scan() {
    let shell = Shell::new();
    let noise = |rows| {
        format!(
            "awk 'BEGIN {{ srand({rows}); for (i = 1; i <= {rows} * 32; i++) printf \"%f%s\", rand(), i % 32 ? \",\" : \"\\n\" }}'"
        )
    };
    shell.out(&format!(
        "{} | calico import db c - --index ivf; {} > q.csv",
        noise(6000),
        noise(200)
    ));
    let recall =
        |flags| shell.json(&format!("calico recall db c q.csv {flags}"))[0].as_f64().unwrap();
    assert!(recall("") >= 0.94 && recall("--recall 1") == 1.0 && recall("--ef 2") < 0.6);
    shell.fails("calico search db c q.csv --recall 95", 1, "at most 1, not 95");
    shell.fails("calico search db c q.csv --recall 0.9 --ef 9", 2, "cannot be used with");
}

#[test]
fn an_upgrade_is_reported_once() {
    let shell = Shell::new();
    shell.out(&format!("cp -r '{}/../db/tests/format-2' db", env!("CARGO_MANIFEST_DIR")));
    shell.fails("calico kv put db t k v", 0, "upgrading the database's format: ");
    assert_eq!(shell.run("calico kv put db t k v"), (0, String::new(), String::new()));
}

#[test]
fn rows_are_listed_counted_and_deleted() {
    let shell = Shell::new();
    let row = |id: u8, day: u8| {
        let terms = json!({"indices": [id], "values": [0.5]});
        json!({"id": id, "vector": [id], "text": "a\nb", "day": day, "sparse:terms": terms})
            .to_string()
    };
    shell.write("rows.jsonl", [row(1, 5), row(2, 9), row(3, 5)].join("\n"));
    shell.out(r#"calico import db c rows.jsonl --settings '{"dim": 1, "vectors": {"terms": {"sparse": true}}}'"#);
    let ids = |script| Vec::from_iter(shell.json(script).iter().map(|row| row["id"].clone()));
    assert_eq!(ids("calico rows db c --order-by -day --limit 2"), [2, 1]);
    assert_eq!(ids(r#"calico rows db c --where '{"day": 5}' --offset 1"#), [3]);
    assert_eq!(
        shell.json("calico get db c 2"),
        [json!({"id": 2, "text": "a\nb", "metadata": {"day": 9}})]
    );
    assert_eq!(shell.json("calico facets db c day --limit 1"), [json!({"value": 5, "count": 2})]);
    assert_eq!(
        shell.json("echo 0 | calico search db c - --group-by day --json")[0]["ids"],
        json!([1, 2])
    );
    shell.out("calico export db c out.parquet; calico import db copy out.parquet");
    assert_eq!(shell.out("calico rows db copy --vectors"), shell.out("calico rows db c --vectors"));
    assert_eq!(
        ids("calico rows db copy --where '{\"sparse:terms\": {\"$exists\": false}}'"),
        [1, 2, 3]
    );

    shell.fails("calico get db c 1 7", 1, r#"no row with the id "7""#);
    shell.fails("calico delete db c one", 1, "are integers");
    shell.fails("calico delete db c --where '{}'", 1, "the filter is empty");
    shell.fails("calico delete db c 1 7", 0, "deleted 1 rows");
    shell.fails(r#"calico delete db c --where '{"day": 9}'"#, 0, "deleted 1 rows");
    assert_eq!(ids("calico rows db c"), [3]);
}
