//! Prints output from a remote host, labelled with the host's name.

use std::io::{
    BufRead, BufReader, Read, Write, {self},
};

use pmr_core::Error;

use crate::tools::fleet::protocol::LineTag;
use crate::view::{AnsiStyle, Output};

/// A host's name, and how what comes from it is shown.
#[derive(Clone)]
pub(crate) struct RemoteHost {
    pub(crate) name: String,
    width: usize,
    output: Output,
}

impl RemoteHost {
    pub(crate) fn from_names(names: &[String], output: &Output) -> Vec<Self> {
        let width = names.iter().map(String::len).max().unwrap_or(0);
        names
            .iter()
            .map(|name| Self { name: name.clone(), width, output: output.clone() })
            .collect()
    }

    /// Prints the line on the stream that it came from, behind the host's column.
    pub(crate) fn print_line(&self, tag: LineTag, line: &[u8]) -> io::Result<()> {
        let Self { name, width, output } = self;
        let screen = if tag == LineTag::Stdout { output.stdout } else { output.stderr };
        let label = match tag {
            LineTag::Progress if output.silent => return Ok(()),
            LineTag::Progress => format!("{name}: "),
            _ => screen.paint(AnsiStyle::DIM, &format!("{name:width$} │")) + " ",
        };
        let text = [label.as_bytes(), line, b"\n"].concat();
        match tag {
            LineTag::Stdout => io::stdout().write_all(&text),
            _ => io::stderr().write_all(&text).or(Ok(())),
        }
    }

    /// Shows all that comes from `source` as progress, whichever stream it is.
    pub(crate) fn relay_output(&self, source: impl Read) {
        for line in BufReader::new(source).split(b'\n').map_while(io::Result::ok) {
            let _ = self.print_line(LineTag::Stderr, line.trim_ascii_end());
        }
    }

    pub(crate) fn print_error(&self, error: &Error) {
        self.output.print_error(Some(&self.name), error, &[]);
    }
}
