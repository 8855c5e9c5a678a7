//! `pmr init`: writes a sample `pmr.toml`.

use std::io::Write;
use std::path::Path;

use pmr_core::Context;

use crate::view::{EarlyExit, Output};

pub(crate) fn run(output: &Output) -> Result<(), EarlyExit> {
    const NAME: &str = "pmr.toml";
    let script = ["server.js", "app.js", "index.js", "main.py", "app.py"]
        .into_iter()
        .find(|name| Path::new(name).is_file());
    let text = include_str!("sample.toml").replace("app.js", script.unwrap_or("app.js"));
    let written =
        std::fs::File::create_new(NAME).and_then(|mut file| file.write_all(text.as_bytes()));
    written
        .cannot(format_args!("create {NAME}"))
        .map_err(|error| error.next("Edit that file, or move it away first"))?;
    output.print_success(&format!(
        "Wrote {NAME}. Edit it, see what it does with `pmr check`, and run it with `pmr start`."
    ))
}
