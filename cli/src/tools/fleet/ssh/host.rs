//! Prints output from a remote host, labelled with the host's name.

use std::io::{self, BufRead, BufReader, Read, Write};

use pmr_core::Error;

use crate::tools::fleet::protocol::LineTag;
use crate::view::{AnsiStyle, Output};

/// A host's name, with what is needed to print the host's output.
#[derive(Clone)]
pub(crate) struct RemoteHost {
    pub(crate) name: String,
    /// The length of the longest host name in the command, so that the labels line up.
    label_width: usize,
    output: Output,
}

impl RemoteHost {
    pub(crate) fn from_names(names: &[String], output: &Output) -> Vec<Self> {
        let label_width = names.iter().map(String::len).max().unwrap_or(0);
        names
            .iter()
            .map(|name| Self { name: name.clone(), label_width, output: output.clone() })
            .collect()
    }

    /// Prints a line after the host's name. A [`LineTag::Stdout`] line goes to standard output, and
    /// any other line to standard error. Only a failed write to standard output is an error.
    pub(crate) fn print_line(&self, tag: LineTag, line: &[u8]) -> io::Result<()> {
        if tag == LineTag::Progress && self.output.silent {
            return Ok(());
        }

        let text = [self.label(tag).as_bytes(), line, b"\n"].concat();
        if tag == LineTag::Stdout {
            return io::stdout().write_all(&text);
        }
        let _ = io::stderr().write_all(&text);
        Ok(())
    }

    /// Copies the lines of `source` to standard error, each after the host's name.
    pub(crate) fn relay_output(&self, source: impl Read) {
        for line in BufReader::new(source).split(b'\n').map_while(io::Result::ok) {
            let _ = self.print_line(LineTag::Stderr, line.trim_ascii_end());
        }
    }

    pub(crate) fn print_error(&self, error: &Error) {
        self.output.print_error(Some(&self.name), error, &[]);
    }

    fn label(&self, tag: LineTag) -> String {
        let terminal = match tag {
            LineTag::Progress => return format!("{}: ", self.name),
            LineTag::Stdout => self.output.stdout,
            LineTag::Stderr | LineTag::Reply => self.output.stderr,
        };
        let column = format!("{:width$} │", self.name, width = self.label_width);
        terminal.paint(AnsiStyle::DIM, &column) + " "
    }
}
