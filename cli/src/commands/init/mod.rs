//! `pmr init`: writes a sample `pmr.toml`.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use pmr_core::Context;

use crate::view::{EarlyExit, Output};

const FILE_NAME: &str = "pmr.toml";

const SAMPLE: &str = include_str!("sample.toml");

/// The script that [`SAMPLE`] names.
const SAMPLE_SCRIPT: &str = "app.js";

/// The first of these files that exists replaces [`SAMPLE_SCRIPT`].
const COMMON_SCRIPTS: [&str; 5] = ["server.js", "app.js", "index.js", "main.py", "app.py"];

pub(crate) fn run(output: &Output) -> Result<(), EarlyExit> {
    let script = COMMON_SCRIPTS.into_iter().find(|name| Path::new(name).is_file());
    let text = SAMPLE.replace(SAMPLE_SCRIPT, script.unwrap_or(SAMPLE_SCRIPT));

    File::create_new(FILE_NAME)
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .cannot(format_args!("create {FILE_NAME}"))
        .map_err(|error| error.next("Edit that file, or move it away first"))?;
    output.print_success(&format!(
        "Wrote {FILE_NAME}. Edit it, see what it does with `pmr check`, and run it with \
         `pmr start`."
    ))
}
