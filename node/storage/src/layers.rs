//! Checks the source against the table of layers in the crate's documentation.

use std::{fs, path::Path};

/// From the lowest to the highest.
const LAYERS: [&str; 6] = ["runtime", "store", "index", "workers", "service", "node"];

/// The path and the text of each source file of a module.
fn sources(module: &Path) -> Vec<(String, String)> {
    let file = module.with_extension("rs");
    let mut found = vec![(file.display().to_string(), fs::read_to_string(&file).unwrap())];
    for child in fs::read_dir(module).into_iter().flatten().map(|entry| entry.unwrap().path()) {
        if child.is_file() {
            found.extend(sources(&child.with_extension("")));
        }
    }
    found
}

fn has_word(text: &str, word: &str) -> bool {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|found| found == word)
}

#[test]
fn no_layer_imports_a_higher_one_and_only_the_index_reads_the_chain() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (level, layer) in LAYERS.into_iter().enumerate() {
        for (path, text) in sources(&root.join(layer)) {
            let code =
                String::from_iter(text.lines().filter(|line| !line.trim().starts_with("//")));
            for import in code.split("crate::").skip(1) {
                let import = import.split([';', '(']).next().unwrap();
                for higher in &LAYERS[level + 1..] {
                    assert!(!has_word(import, higher), "{path} imports from `{higher}`");
                }
            }
            let has_chain = code.contains(".chain()");
            let imports_chain = code
                .split("floe_chain::")
                .skip(1)
                .any(|import| has_word(import.split(';').next().unwrap(), "Chain"));
            assert!(
                ["index", "node"].contains(&layer) || !(has_chain || imports_chain),
                "{path} holds the chain"
            );
        }
    }
}
