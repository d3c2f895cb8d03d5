//! Files as people have them.
#![cfg(test)]

use calico_ingest::files::{
    Error, Format, Input, Listing, Outline, Part, ReadOptions, Reader, Writer,
};
use calico_ingest::{Columns, Row, RowId};
use serde_json::{Value, json};
use std::path::Path;

fn read_path(path: &Path, options: &ReadOptions) -> Result<Vec<Row>, String> {
    let mut rows = Vec::new();
    let read =
        Input::open(path).and_then(|input| Reader::new(input, options)).and_then(|mut it| {
            it.for_each(|row, _| {
                rows.push(row.clone());
                Ok::<_, Error>(())
            })
        });
    read.map(|()| rows).map_err(|error| error.to_string())
}

fn read_with(
    name: &str,
    bytes: impl AsRef<[u8]>,
    set: impl FnOnce(&mut ReadOptions),
) -> Result<Vec<Row>, String> {
    let (directory, mut options) = (tempfile::tempdir().unwrap(), ReadOptions::default());
    set(&mut options);
    std::fs::write(directory.path().join(name), bytes).unwrap();
    read_path(&directory.path().join(name), &options)
}

fn read(name: &str, bytes: impl AsRef<[u8]>) -> Result<Vec<Row>, String> {
    read_with(name, bytes, |_| {})
}

fn values(rows: Result<Vec<Row>, String>) -> Vec<Vec<f32>> {
    rows.unwrap().into_iter().map(|row| row.vector).collect()
}

fn npy(descr: &str, fortran: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!(
        "{:<117}\n",
        format!("{{'descr': '{descr}', 'fortran_order': {fortran}, 'shape': {shape}, }}")
    );
    [b"\x93NUMPY\x01\x00\x76\x00", header.as_bytes(), data].concat()
}

const EXPECTED: [[f32; 3]; 2] = [[1.5, -2.0, 3.25], [4.0, 5.125, 6.0]];

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let texts = [
        "1.5,-2,3.25\n4,5.125,6",
        "\u{feff}x,y,z\r\n1.5,-2,3.25\r\n\r\n4,5.125,6\r\n\r\n",
        "1.5, -2 ,3.25  \r4,5.125,6,\r",
        "Export of 2024\n\nx;y;z\n1,5;-2;3,25\n4;5,125;6\n;;\n",
        "My vectors,,\n\"1.5\",\"\u{2212}2\",\"325e-2\"\n4,5.125,6\n",
        "sep=|\nx|y|z\n1.5|-2|3.25\n4|5.125|6\n",
        "1,5\t-2\t3,25\n4\t5,125\t6\n",
        "  1.5   -2 3.25\n4 5.125 6\n",
        ",0,1,2\n0,1.5,-2,3.25\n1,4,5.125,6\n",
        "year,v1,v2,v3,note\n2024,1.5,-2,3.25,\"a,\n\nb\"\n2025,4,5.125,6,\n",
        "embedding,year\n\"[1.5, -2, 3.25]\",2024\n\"[4, 5.125, 6]\",2025\n",
        "the 1.5 -2 3.25\n. . . 4 5.125 6\n",
        "2 3\n7 1.5 -2 3.25 \n8 4 5.125 6 \n",
        "id,n_tokens,embedding\n1,5,\"[np.float32(1.5), np.float32(-2.0), np.float32(3.25)]\"\n2,6,\"array([4., 5.125, 6.], dtype=float32)\"\n",
        "id,n,embedding\n1,5,1.5 -2 3.25\n2,6,\"tensor([[4., 5.125, 6.]], device='cpu')\"\n",
        " [{\"vector\": [1.5, -2, 3.25]} ,\n{\"vector\":\n[4, 5.125, 6]}]\n",
        "{\n  \"model\": \"m\",\n  \"data\": [\n    {\"embedding\": [1.5, -2, 3.25]},\n    {\"embedding\": [4, 5.125, 6]}\n  ],\n  \"usage\": {}\n}\n",
        "{\"notes\": [\"x\"], \"result\": {\"points\": [{\"e\": [1.5, -2, 3.25]}, {\"e\": [4, 5.125, 6]}]}}",
        "{\"embeddings\": [[1.5, -2, 3.25], [4, 5.125, 6]]}",
        "{\n\"values\": [1.5, -2, 3.25]\n}\n{\n\"values\": [4, 5.125, 6]\n}\n",
        "{\"v10\": 3.25, \"v1\": 1.5, \"v2\": -2}\r{\"v1\": 4, \"v2\": 5.125, \"v10\": 6}",
        "note, v0, v1, v2\n\"a, b\", 1.5, -2, 3.25\nc, 4, 5.125, 6\n",
        "tags,v0,v1,v2\n\"[1, 2]\",1.5,-2,3.25\n\"[3, 4]\",4,5.125,6\n",
        "note,v0,v1,v2\na; 1; b,1.5,-2,3.25\nc; 2,4,5.125,6\n",
        "[[1.5, -2, 3.25], [4, 5.125, 6]]",
        "[1.5, -2, 3.25]\n\n{\"embedding\": [4, 5.125, 6]}\n",
    ];
    for text in texts {
        let units = |order: fn(u16) -> [u8; 2], mark: &str| {
            format!("{mark}{}", text.trim_start_matches('\u{feff}'))
                .encode_utf16()
                .flat_map(order)
                .collect::<Vec<_>>()
        };
        for bytes in [
            text.as_bytes().to_vec(),
            units(u16::to_le_bytes, "\u{feff}"),
            units(u16::to_be_bytes, "\u{feff}"),
        ] {
            assert_eq!(
                read("f.txt", bytes).map(|rows| values(Ok(rows))),
                Ok(EXPECTED.map(Vec::from).to_vec()),
                "{text:?}"
            );
        }
    }
}

#[test]
fn numbered_columns_are_in_the_order_of_their_numbers() {
    let text = "v1,v10,v2\n1,3,2\n";
    assert_eq!(values(read("f.csv", text)), [[1.0, 2.0, 3.0]]);
    let rows = read_with("f.csv", text, |options| options.columns = Columns::new().vector("1:3"));
    assert_eq!(values(rows), [[1.0, 3.0, 2.0]]);
}

#[test]
fn ids_and_metadata_are_found_or_named() {
    let rows =
        read("f.csv", "ID,v0,v1,zip,year,new\n007,1,2,01234,2024,TRUE\n8,3,4,99999,,false\n")
            .unwrap();
    assert_eq!(
        (&rows[0].id, &rows[1].id),
        (&Some(RowId::Text("007".into())), &Some(RowId::Number(8)))
    );
    assert_eq!(rows[0].metadata, json!({"zip": "01234", "year": 2024, "new": true}));
    assert_eq!(rows[1].metadata, json!({"zip": "99999", "new": false}));
    for column in ["3", "-1", "last"] {
        let rows = read_with("f.tsv", "5\t6\t100\n", |options| {
            options.columns = Columns::new().id(column)
        })
        .unwrap();
        assert_eq!(
            (&rows[0].id, &rows[0].vector[..]),
            (&Some(RowId::Number(100)), &[5.0, 6.0][..])
        );
    }
    let rows = read_with("f.csv", b"name,x,y,year\ncaf\xe9,1,2,3\n", |options| {
        options.columns = Columns::new().id("name").vector("x:y");
        options.encoding = Some("latin1".into());
    });
    assert_eq!(
        rows.unwrap(),
        [Row {
            id: Some(RowId::Text("café".into())),
            vector: vec![1.0, 2.0],
            metadata: json!({"year": 3}),
            ..Row::default()
        }]
    );
}

#[test]
fn a_columns_type_comes_from_the_whole_file() {
    let column = |cells: &[&str], fraction: &str| {
        let lines = cells.iter().map(|cell| format!("\"{cell}\",\"{fraction}\",2\n"));
        let rows = read("f.csv", format!("x,v0,v1\n{}", String::from_iter(lines))).unwrap();
        Value::from_iter(rows.into_iter().map(|row| row.metadata["x"].clone()))
    };
    assert_eq!(column(&["1,250", "1,000,000.5", ".5"], "1.5"), json!([1250, 1000000.5, 0.5]));
    assert_eq!(column(&["1,250", "1.250"], "1,5"), json!([1.25, 1250]));
    assert_eq!(column(&["1,250", "2.5"], "1"), json!([1250, 2.5]));
    assert_eq!(
        column(&["2019", "NA", "#DIV/0!", "２０２１"], "1"),
        json!([2019, null, null, 2021])
    );
    let long = ["0.12345678901234567890123", "0.12345678901234567890124"];
    assert_eq!(column(&long, "1"), json!(long));
    assert_eq!(column(&["DE", "NA"], "1"), json!(["DE", "NA"]));
    assert_eq!(column(&["3.10", "3.1"], "1"), json!(["3.10", "3.1"]));
    assert_eq!(column(&["3.10", "2.5", "4", "4.0"], "1"), json!([3.1, 2.5, 4, 4.0]));
    assert_eq!(column(&[&["90001"; 299][..], &["02134"]].concat(), "1")[0], "90001");
    let ids = |text: &str| {
        Vec::from_iter(read("f.csv", text).unwrap().into_iter().filter_map(|row| row.id))
    };
    assert_eq!(ids("id,v0,v1\n1.0,1,2\n2.0,3,4\n"), [1, 2].map(RowId::Number));
    assert_eq!(
        ids("id,v0,v1\n1.0,1,2\n1.1,3,4\n"),
        ["1.0", "1.1"].map(|id| RowId::Text(id.into()))
    );
}

/// Each row's id, text and first number, from a table with a column `text`.
fn documents(name: &str, content: &str, quotes: Option<bool>) -> Result<Value, String> {
    let rows = read_with(name, content, |options| {
        options.columns = Columns::new().text("text");
        options.quotes = quotes;
    });
    let row = |row: Row| json!([row.id.map(Value::from), row.text, row.vector[0] as i64]);
    Ok(rows?.into_iter().map(row).collect())
}

#[test]
fn a_stray_quote_never_swallows_rows() {
    let tsv = |rows: &str, quotes| documents("f.tsv", &format!("id\ttext\tv\n{rows}"), quotes);
    let stray = "1\t\"An opening\t1\n2\tplain\t2\n3\ta 5\" disk\t3\n";
    let kept = json!([[1, "\"An opening", 1], [2, "plain", 2], [3, "a 5\" disk", 3]]);
    assert_eq!(tsv(stray, None), Ok(kept.clone()));
    assert_eq!(tsv("1\t\"Stop,\" she said\t1\n", None), Ok(json!([[1, "\"Stop,\" she said", 1]])));
    assert_eq!(
        tsv("1\t\"Hi\"\t1\n2\t5\" x\t2\n", None),
        Ok(json!([[1, "\"Hi\"", 1], [2, "5\" x", 2]]))
    );
    assert_eq!(tsv("1\t\"a \"\"b\"\"\nc\"\t1\n", None), Ok(json!([[1, "a \"b\"\nc", 1]])));

    assert_eq!(tsv("1\t\"a, b\"\t1\n2\tc\t2\n", None), Ok(json!([[1, "a, b", 1], [2, "c", 2]])));
    let bare =
        read_with("f.tsv", stray, |it| it.columns = Columns::new().id("1").text("2")).unwrap();
    assert_eq!(Vec::from_iter(bare.iter().map(|row| row.vector[0])), [1.0, 2.0, 3.0]);

    // These are well formed whether or not quotes enclose cells.
    let closed = "1\t\"An opening\t1\n2\ta 5\"\t2\n";
    for rows in [closed, "1\t\"Oh, hi\"\t1\n2\tyes, no\t2\n", "1\t\"Hi\"\t1\n2\tplain\t2\n"] {
        let message = tsv(rows, None).unwrap_err();
        assert!(message.contains("line 2") && message.contains("--quotes no"), "{message}");
    }
    assert_eq!(tsv(closed, Some(false)), Ok(json!([[1, "\"An opening", 1], [2, "a 5\"", 2]])));
    assert_eq!(tsv(closed, Some(true)), Ok(json!([[1, "An opening\t1\n2\ta 5", 2]])));

    let commas = format!("id,text,v\n{}", stray.replace('\t', ","));
    let message = documents("f.csv", &commas, None).unwrap_err();
    assert!(message.contains("line 2") && message.contains("--quotes no"), "{message}");
    assert_eq!(documents("f.csv", &commas, Some(false)), Ok(kept));

    // It may come long after the rows that the columns are guessed from.
    let late = format!("{}{stray}", "9\tfiller\t9\n".repeat(20_000));
    assert_eq!(tsv(&late, None).unwrap()[20_000], json!([1, "\"An opening", 1]));
}

#[test]
fn texts_are_kept_as_written() {
    let table =
        "id,text,v\r\n1,\"a\r\nb\",1\r\n2,\"  c \",2\r\n3,'99,3\r\n4,  d,4\r\n5,\"\n\n\",5\r\n";
    let texts =
        json!([[1, "a\r\nb", 1], [2, "  c ", 2], [3, "'99", 3], [4, "  d", 4], [5, "\n\n", 5]]);
    assert_eq!(documents("f.csv", table, None), Ok(texts));
    let rows = read("f.csv", "id,a,b,v0,v1\n'07,\" x\", y ,1,2\n").unwrap();
    assert_eq!(rows[0].id, Some(RowId::Text("'07".into())));
    assert_eq!(rows[0].metadata, json!({"a": " x", "b": "y"}));
}

#[test]
fn json_as_python_writes_it_loses_nothing() {
    let line = r#"{"_id": 7, "vector": [1], "a": NaN, "b": "NaN \" NaN", "c": [12345678901234567890123, 18446744073709551615]}"#;
    let metadata =
        json!({"a": null, "b": "NaN \" NaN", "c": ["12345678901234567890123", u64::MAX]});
    // Many copies put each token across the end of some buffer.
    let copies = vec![line; 5000];
    for text in [copies.join("\n"), format!("[{}]", copies.join(","))] {
        let rows = read("f.json", text).unwrap();
        assert_eq!(rows.len(), 5000);
        assert!(
            rows.iter().all(|row| row.id == Some(RowId::Number(7)) && row.metadata == metadata)
        );
    }
}

#[test]
fn true_neighbours_may_be_followed_by_their_distances() {
    let words =
        [1, 2, (1 << 24) + 1, 5, 0.5f32.to_bits(), 1.5f32.to_bits()].map(u32::to_le_bytes).concat();
    for name in ["truth.ibin", "truth.bin", "GT100"] {
        let rows = read_with(name, &words, |options| options.part = Part::Truth).unwrap();
        assert_eq!(
            Vec::from_iter(rows.into_iter().flat_map(|row| row.unrounded)),
            [[16_777_217.0, 5.0]]
        );
    }
    assert!(read("rows.ibin", &words).unwrap_err().contains("the file holds 16"));
}

#[test]
fn a_folder_stands_for_its_shards_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let shards = ["a=x%20y/n=2/part-2.csv", "a=x%20y/n=2/part-10.csv", "a=z/n=10/part-0.csv.gz"];
    for name in
        [&shards[..], &["_SUCCESS", ".part-2.csv.crc", "_temporary/0.csv", "info.json"]].concat()
    {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, "").unwrap();
    }
    let listing = Listing::of(&[folder.path().to_owned()], None).unwrap();
    let paths = Vec::from_iter(listing.shards.iter().map(|shard| shard.path.clone()));
    assert_eq!(paths, shards.map(|name| folder.path().join(name)));
    assert_eq!(listing.others, [folder.path().join("info.json")]);
    assert_eq!(Value::from(listing.shards[0].partition.clone()), json!({"a": "x y", "n": 2}));
}

#[test]
fn nested_fields_are_named_by_their_paths() {
    let line = r#"{"custom_id": "a", "body": {"input": "hi", "data": [{"embedding": [1, 2], "index": 0}]}}"#;
    let rows = read_with("f.jsonl", line, |options| {
        options.columns =
            Columns::new().id("custom_id").text("body.input").vector("body.data.0.embedding");
    });
    let metadata = json!({"body": {"data": [{"index": 0}]}});
    assert_eq!(
        rows.unwrap(),
        [Row {
            id: Some(RowId::Text("a".into())),
            vector: vec![1.0, 2.0],
            metadata,
            text: Some("hi".into()),
            ..Row::default()
        }]
    );
}

#[test]
fn npy_may_have_any_type_and_order() {
    let expected = [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]];
    let halves = [0x3c00u16, 0x4000, 0x4200, 0x4400, 0x4500, 0x4600].map(u16::to_le_bytes).concat();
    assert_eq!(values(read("f.npy", npy("<f2", "False", "(2, 3)", &halves))), expected);
    assert_eq!(values(read("f.npy", npy("|u1", "True", "(2, 3)", &[1, 4, 2, 5, 3, 6]))), expected);
    assert_eq!(
        values(read(
            "f",
            npy(">i8", "True", "(2, 3)", &[1i64, 4, 2, 5, 3, 6].map(i64::to_be_bytes).concat())
        )),
        expected
    );
    assert_eq!(values(read("f.npy", npy("|i1", "False", "(2,)", &[255, 2]))), [[-1.0, 2.0]]);
}

#[test]
fn errors_name_the_file_the_place_and_the_cause() {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let cases: [(&str, Vec<u8>, &str); _] = [
        ("f.fvecs", words(&[1, 0, 1]), "row 1 is truncated"),
        ("f.fvecs", words(&[1, 0, 2, 0, 0]), "row 1: it has 2 dimensions, and the first row has 1"),
        ("f.fvecs", words(&[1, 0, 1, f32::NAN.to_bits()]), "row 1: component 0 is NaN"),
        ("f.bvecs", words(&[1 << 30, 0]), "row 0 claims 1073741824 dimensions"),
        (
            "f.fbin",
            words(&[u32::MAX, 100, 0]),
            "4294967295 rows of 100 dimensions, which is 1717986918000 bytes, and the file holds 4",
        ),
        (
            "f.npy",
            npy("<f8", "False", "(1, 1)", &1e300f64.to_le_bytes()),
            "row 0: component 0 is inf",
        ),
        ("f.npy", npy("<f4", "False", "(3, 1)", &[0; 9]), "truncated at row 2"),
        ("f.npy", npy("<c8", "False", "(1, 1)", &[0; 8]), "not a real number"),
        ("f.dat", words(&[1, 0]), "give --format"),
        (
            "f.csv",
            "1,2\n\n3,x\n5,6\n".into(),
            "line 3 (row 1): column \"column2\": \"x\" is not a number",
        ),
        ("f.csv", "1,2\n3\n".into(), "line 2 has 1 cells"),
        ("f.csv", "1,2\n3,4,5\n".into(), "line 2 has 3 cells"),
        ("f.csv", "0,1\n0.5,0.25\n".into(), "--header"),
        ("f.csv", "0,1,2\n5,0,9\n7,3,1\n".into(), "--header"),
        ("f.csv", "id,v0,v1\n1,1,2\nTotal,1,2\n".into(), "line 3: \"Total\""),
        ("f.csv", "id,a,v0,v1,a\n1,1,2,3,4\n".into(), "two columns are named \"a\", 2 and 5"),
        ("f.csv", "id,price,v0,v1\n1,\"1,250\",1,2\n".into(), "--decimal-point"),
        ("f.csv", "id,n,embedding\n1,5,AACAPw==\n".into(), "not a list of numbers"),
        ("f.csv", "id,n,e\n1,5,\"[0.1, ..., 0.2]\"\n".into(), "\"...\" is not a number"),
        ("f.json", "[[1], [2]".into(), "truncated"),
        ("f.parquet", "PAR1".into(), "cannot be read as Parquet"),
        ("f.hdf5", "nothing".into(), "cannot be read as HDF5"),
        ("f.csv", "a,1\n\"b,2\n".into(), "line 2: a quote"),
        ("f.csv", b"caf\xe9,1\n".into(), "line 1 is not UTF-8"),
        ("f.tsv", "1,234\t5\n".into(), "\"1,234\" could be a fraction or thousands"),
        ("f.vec", "3 1\na 1\n".into(), "claims 3 rows, and the file holds 1"),
        ("f.jsonl", "[1]\n[NaN]\n".into(), "line 2 (row 1): the vector has a gap or a NaN"),
        ("f.jsonl", "[1]\r\n\r\n[1,]\n".into(), "line 3: it is not JSON"),
        (
            "f.jsonl",
            "{\"e\": [1.5]}\n{\"box\": [2.5]}".into(),
            "line 2 (row 1): there is no column \"e\"",
        ),
        ("f.json", "{\"ids\": [7], \"embeddings\": [[1, 2]]}".into(), "a list of lists"),
        ("f.npy", npy("|O", "False", "(2,)", b"\x80\x04"), "pickled Python objects"),
        ("f.csv", "id,text,v0,v1\n,,m,m\n1,a,2,3\n".into(), "line 2 has no numbers"),
        ("f.csv", "x,y\n1,2\nx,y\n3,4\n".into(), "line 3 repeats the header"),
        ("f.json", "{\"ids\": [\"a\"], \"embeddings\": [[1, 2]]}".into(), "a list of lists"),
        ("f.csv", "x,y,z\nm,s,kg\n1.5,2,3\n".into(), "such as one of units"),
        ("f.csv", "id,a,b,c,v0,v1\n,,,,m,\n1,a,b,c,2,3\n".into(), "such as one of units"),
        ("f.csv", "1\x00,\x002\x00".into(), "--encoding utf-16le"),
        ("f.csv", "a,b\r1,2\r\r\n3,x\r".into(), "line 4 (row 1)"),
    ];
    for (name, bytes, expected) in cases {
        let message = read(name, bytes).unwrap_err();
        assert!(message.contains(name) && message.contains(expected), "{message}");
    }
}

const NAMES: [&str; 17] = [
    "arrow", "npy", "fvecs", "bvecs", "ivecs", "fbin", "u8bin", "i8bin", "csv", "tsv", "jsonl",
    "txt", "vec", "npy.gz", "csv.gz", "json", "parquet",
];

/// Most rows have their id as their text.
fn text_for(id: &RowId) -> Option<&str> {
    if let RowId::Text(id) = id { Some(id.as_str()).filter(|&id| id != "word") } else { None }
}

fn write(path: &Path, rows: &[(RowId, Vec<f32>, Value)]) {
    let dim = rows[0].1.len();
    let mut outline = Outline::new(rows.len() as u64, dim, json!({"id_type": "str", "dim": dim}));
    for (id, vector, metadata) in rows.iter().cloned() {
        let text = text_for(&id).map(str::to_owned);
        outline.note(&Row { vector, metadata, text, ..Row::default() });
    }
    let mut writer = Writer::create(path, Format::of_path(path).unwrap(), &outline).unwrap();
    rows.iter().for_each(|(id, vector, metadata)| {
        writer.write(id, vector, metadata, text_for(id)).unwrap()
    });
    writer.finish().unwrap();
}

#[test]
fn what_is_written_reads_back() {
    let (directory, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    for (name, dim) in NAMES.into_iter().flat_map(|name| [(name, 1), (name, 5)]) {
        let path = directory.path().join(format!("f.{name}"));
        let (format, whole) =
            (Format::of_path(&path).unwrap(), ["bvecs", "ivecs", "u8bin", "i8bin"].contains(&name));
        let mut ids = vec![
            "word",
            "=1+1",
            "'=x",
            "'tis",
            "12",
            "-3",
            "a,b;\"c\"",
            "Ünï",
            "#",
            "007",
            "1e5",
            "Total",
        ];
        ids.extend(
            [" padded ", "", "two\nlines", "a\r\nb\r", "\"q", "'99"]
                .into_iter()
                .filter(|_| format.keeps_metadata()),
        );
        let mut number = || {
            if whole { f32::from(rng.u8(..128)) } else { f32::from_bits(rng.u32(..) & !(1 << 23)) }
        };
        let metadata =
            [Value::Null, json!({}), json!({"a": "x;\t\"y\"", "id": [0.1], "metadata": 1})];
        let row = |(id, metadata): (&str, &Value)| {
            (RowId::Text(id.into()), (0..dim).map(|_| number()).collect(), metadata.clone())
        };
        let rows: Vec<_> = ids.into_iter().zip(metadata.iter().cycle()).map(row).collect();
        write(&path, &rows);
        let found = read_path(&path, &ReadOptions::default()).unwrap();
        assert_eq!(found.len(), rows.len(), "{name}");
        for (found, (id, vector, metadata)) in found.into_iter().zip(rows) {
            assert_eq!(found.vector, vector, "{name}");
            assert_eq!(
                found.text.as_deref(),
                text_for(&id).filter(|_| format.keeps_metadata()),
                "{name}"
            );
            assert_eq!(found.id, format.keeps_ids().then_some(id), "{name}");
            assert_eq!(
                found.metadata,
                if format.keeps_metadata() { metadata } else { Value::Null },
                "{name}"
            );
        }
    }
    let table = std::fs::read_to_string(directory.path().join("f.csv")).unwrap();
    assert!(["\n'=1+1,", "\n'007,", "\n'1e5,", ",'=1+1\n"].iter().all(|cell| table.contains(cell)));
}

/// Each row's unnamed vector, named vectors, metadata and text.
fn parts(name: &str, content: &str, columns: Columns) -> Result<Value, String> {
    let rows = read_with(name, content, |options| options.columns = columns)?;
    Ok(rows.iter().map(|row| json!([row.vector, row.vectors, row.metadata, row.text])).collect())
}

#[test]
fn named_vectors_are_found_or_named_and_may_be_null() {
    let collection = || Columns::new().for_collection(&json!({"vectors": {"a": {}, "b": {}}}));
    let expected =
        json!([[[], {"a": [1.0, 2.0]}, {"n": 1}, null], [[], {"b": [3.0]}, {"n": 2}, null]]);
    for (name, content, columns) in [
        ("f.csv", "a,b,n\n\"[1, 2]\",,1\nNA,[3],2\n", collection()),
        ("f.csv", "vector:a;vector:b;n\n[1, 2];;1\n;[3];2\n", Columns::new()),
        ("f.csv", "x,y,b,n\n1,2,,1\n,,3,2\n", collection().named_vector("a", "x:y")),
        ("f.jsonl", r#"[{"a": [1, 2], "n": 1}, {"a": null, "b": [3], "n": 2}]"#, collection()),
        (
            "f.jsonl",
            r#"[{"x": [1, 2], "n": 1}, {"y": [3], "n": 2}]"#,
            Columns::new().named_vector("a", "x").named_vector("b", "y"),
        ),
    ] {
        assert_eq!(parts(name, content, columns), Ok(expected.clone()), "{content}");
    }
    let nested = parts("f.jsonl", r#"{"v": {"a": [1]}}"#, Columns::new().named_vector("a", "v.a"));
    assert_eq!(nested, Ok(json!([[[], {"a": [1.0]}, {"v": {}}, null]])));

    let bare = parts("f.csv", "7,,\n8,1.5,2\n", Columns::new().id("1").named_vector("a", "2:3"));
    assert_eq!(bare, Ok(json!([[[], {}, null, null], [[], {"a": [1.5, 2.0]}, null, null]])));

    let unnamed = || Columns::new().for_collection(&json!({"dim": 1, "vectors": {"a": {}}}));
    for (name, content, columns, cause) in [
        ("f.csv", "x,y\n1,\n", Columns::new().named_vector("a", "x:y"), "a number is missing"),
        ("f.csv", "x,y\n1,2\n", Columns::new().named_vector("a", "z"), "no column \"z\""),
        ("f.jsonl", r#"{"id": 1, "a": []}"#, collection(), "0 dimensions"),
        ("f.jsonl", r#"{"a": "A title"}"#, collection(), "not a list of numbers"),
        ("f.jsonl", r#"{"a": [1]}"#, unnamed(), "name the column"),
        ("f.jsonl", r#"{"id": 1, "vector": null, "metadata": {}}"#, unnamed(), "is missing"),
        ("f.jsonl", r#"{"vector": null, "_no_vector": false}"#, unnamed(), "is missing"),
        ("f.jsonl", r#"{"vector": [], "_no_vector": true}"#, unnamed(), "0 dimensions"),
        ("f.csv", "id,body\n1,disk\n", Columns::new(), "--no-vectors"),
    ] {
        let message = parts(name, content, columns).unwrap_err();
        assert!(message.contains(cause), "{content}: {message}");
    }
}

#[test]
fn a_file_without_vectors_needs_no_numbers() {
    let expected = json!([[[], {}, {"kind": "a b"}, "x, y"], [[], {}, {"kind": "c"}, "z"]]);
    for (name, content) in [
        ("f.csv", "kind,text\na b,\"x, y\"\nc,z\n"),
        ("f.csv", "My notes\n\nkind;text\r\na b;x, y\r\nc;z\r\n"),
        ("f.txt", "kind\ttext\na b\tx, y\nc\tz\n"),
        ("f.json", r#"{"data": [{"kind": "a b", "text": "x, y"}, {"kind": "c", "text": "z"}]}"#),
    ] {
        assert_eq!(parts(name, content, Columns::new().no_vectors()), Ok(expected.clone()));
    }
    let one = |name, content| parts(name, content, Columns::new().no_vectors()).unwrap()[0].take();
    assert_eq!(one("f.csv", "text\nthe disk is full\n")[3], "the disk is full");
    assert_eq!(one("f.csv", "q1,q2\n3,4\n")[2], json!({"q1": 3, "q2": 4}));
    assert_eq!(one("f.json", r#"{"id": 1, "a": [{"b": 2}]}"#)[2], json!({"a": [{"b": 2}]}));
}

/// The first rows, by which a table's columns are judged, have no vectors and no other numbers.
#[test]
fn rows_with_any_vectors_read_back() {
    let (directory, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let names = ["title", "text", "vector", "id", "vector:title", "a, \"b\"", "embedding"];
    let metadata = [
        Value::Null,
        json!({"title": "x", "v0": 1, "v1": 2, "kind": null}),
        json!({"_no_vector": true, "vector:x": "y", "embedding": [0.5], "parts": [{"a": 1}]}),
    ];
    for (dim, names) in [(0, &names[..0]), (1, &[]), (3, &names), (0, &names), (0, &names[..1])] {
        let named =
            serde_json::Map::from_iter(names.iter().map(|&it| (it.into(), json!({"dim": 2}))));
        let settings = json!({"id_type": "str", "dim": (dim > 0).then_some(dim), "vectors": named});
        let mut rows = Vec::new();
        for at in 0..300 {
            let mut row = Row { id: Some(RowId::Text(format!("=r{at}"))), ..Row::default() };
            if at >= 250 {
                row.vector = (0..dim * rng.usize(..2)).map(|_| rng.f32()).collect();
                for name in names.iter().filter(|_| rng.bool()).collect::<Vec<_>>() {
                    row.vectors.insert(name.to_string(), vec![rng.f32(), 1e-9]);
                }
                row.metadata = metadata[at % 3].clone();
                row.text = rng.bool().then(|| "a; b".into());
            }
            row.lacks_vector = row.vector.is_empty();
            rows.push(row);
        }
        for format in ["parquet", "arrow", "jsonl", "json", "csv", "tsv"] {
            let path = directory.path().join(format!("f.{format}"));
            let mut outline = Outline::new(300, dim, settings.clone());
            rows.iter().for_each(|row| outline.note(row));
            let mut writer = Writer::create(&path, format.parse().unwrap(), &outline).unwrap();
            rows.iter().for_each(|row| writer.write_row(row.clone()).unwrap());
            writer.finish().unwrap();
            let mut all = vec![Columns::new().for_collection(&settings)];
            all.extend((dim + names.len() > 0).then(Columns::new));
            for columns in all {
                let found = read_path(&path, &ReadOptions { columns, ..ReadOptions::default() });
                let found = found.unwrap_or_else(|error| panic!("{settings}: {error}"));
                assert_eq!(found.len(), rows.len());
                for (found, row) in found.iter().zip(&rows) {
                    assert_eq!(found, row, "{format} {settings}");
                }
            }
        }
    }
}

/// A seeded fuzzer. `CALICO_SCALE=100` makes a long run.
#[test]
fn mangled_files_give_rows_or_an_error() {
    let (directory, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    calico_ingest::silence_contained_panics();
    let scale = std::env::var("CALICO_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let rows: Vec<_> = (0..4)
        .map(|n| (RowId::Text(format!("w{n}")), vec![n as f32, 2.0, 100.0], json!({"a": n})))
        .collect();
    let scraps: [&[u8]; 16] = [
        b"\"",
        b",",
        b";",
        b"\t",
        b"\n",
        b"\r",
        b" ",
        b"[",
        b"]",
        b"9999999999",
        b"-",
        b"\xff\xfe",
        b"\0",
        b"sep=",
        b"\x0b",
        "é".as_bytes(),
    ];
    for name in NAMES {
        let path = directory.path().join(format!("f.{name}"));
        write(&path, &rows);
        let original = std::fs::read(&path).unwrap();
        for _ in 0..1000 * scale {
            let mut bytes = original.clone();
            for _ in 0..rng.usize(1..6) {
                let at = rng.usize(..=bytes.len());
                let end = (at + [0, 1, 1, 8, 500][rng.usize(..5)]).min(bytes.len());
                let scrap = if rng.bool() {
                    scraps[rng.usize(..16)].to_vec()
                } else {
                    vec![rng.u8(..); rng.usize(0..2)]
                };
                bytes.splice(at..end, scrap);
            }
            std::fs::write(&path, &bytes).unwrap();
            match read_path(&path, &ReadOptions::default()) {
                Ok(rows) => {
                    assert!(rows.iter().all(|row| row.vector.len() == rows[0].vector.len()
                        && row.vector.iter().all(|it| it.is_finite())))
                }
                Err(message) => assert!(message.contains(name)),
            }
        }
    }
}
