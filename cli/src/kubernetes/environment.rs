//! A container's variables. Whatever may be secret, in them or in its command, is only referred to.

use std::collections::BTreeSet;
use std::path::Path;

use pmr_core::plan::read_env_file;
use pmr_core::spec::{Caller, Variables};
use serde_json::{Value, json};

use super::{App, names};
use crate::view::Secrets;

/// A shorter value is found in too many texts by chance.
const SHORTEST_TRACEABLE: usize = 6;

pub(super) struct Environment {
    pub(super) port: Option<u16>,
    pub(super) time_zone: Option<String>,
    secret: String,
    entries: Vec<Value>,
    /// What the Secret must have.
    keys: Vec<String>,
    /// Where the rest of the Secret comes from.
    sources: Vec<String>,
    /// A JavaScript file may have copied these anywhere, from the shell or from a `.env`.
    hidden: BTreeSet<String>,
}

impl Environment {
    /// `loaded` is what a JavaScript file has put in `process.env`.
    pub(super) fn take(app: &mut App, caller: &Caller, loaded: &Variables) -> Self {
        let shell = caller
            .env
            .iter()
            .map(|(name, value)| (name.to_string_lossy(), value.to_string_lossy()));
        let shell = shell.filter(|(name, value)| Secrets::default().show(name, value) != *value);
        let is_plain = |name: &str| ["PORT", "NODE_ENV", "TZ"].contains(&name);
        let from_dotenv =
            loaded.0.iter().filter(|(name, _)| !is_plain(name)).map(|(_, it)| it.clone());
        let hidden = shell.map(|(_, value)| value.into_owned()).chain(from_dotenv);

        let settings = &mut app.settings;
        let mut variables = settings.env.take().unwrap_or_default().0;
        variables.extend(settings.port.take().map(|port| ("PORT".to_owned(), port.to_string())));
        let files = settings.env_file.take().map(|files| files.0).unwrap_or_default();
        let cwd = Path::new(settings.cwd.as_deref().unwrap_or("/"));
        let port_in =
            |file: &String| read_env_file(&caller.locate(cwd, file)).ok()?.0.remove("PORT");
        let port = variables.get("PORT").cloned().or_else(|| files.iter().rev().find_map(port_in));
        let command = settings.env_command.take().filter(|line| !line.0.is_empty());

        let mut env = Self {
            port: port.and_then(|port| port.parse().ok()).filter(|&port| port > 0),
            time_zone: variables.get("TZ").cloned(),
            secret: app.object.clone(),
            entries: Vec::new(),
            keys: Vec::new(),
            sources: files.into_iter().chain(command.map(|_| "env_command".into())).collect(),
            hidden: hidden.filter(|value| value.len() >= SHORTEST_TRACEABLE).collect(),
        };
        for (name, value) in &variables {
            let is_loaded = loaded.0.get(name) == Some(value) && !is_plain(name);
            if !names::is_variable(name) {
                app.note(format!("not carried over: the variable {name:?}, for its name"));
            } else if is_loaded
                || Secrets::default().show(name, value) != *value
                || env.hides(value)
            {
                env.refer_to(name, name.clone());
            } else {
                env.entries.push(json!({"name": name, "value": literal(value)}));
            }
        }
        env
    }

    fn hides(&self, text: &str) -> bool {
        self.hidden.iter().any(|hidden| text.contains(hidden))
    }

    fn refer_to(&mut self, name: &str, described: String) {
        let source = json!({"secretKeyRef": {"name": self.secret, "key": name}});
        self.entries.push(json!({"name": name, "valueFrom": source}));
        self.keys.push(described);
    }

    /// The words as Kubernetes is to be given them. `what` they are is said of one that is secret.
    pub(super) fn words(&mut self, what: &str, words: &[String]) -> Vec<String> {
        let before = [""].into_iter().chain(words.iter().map(String::as_str));
        let word = |(number, (before, word)): (usize, (&str, &String))| {
            if !(Secrets::is_in_argument(before, word) || self.hides(word)) {
                return literal(word);
            }
            let name = format!(
                "PMR_WORD_{}",
                self.keys.iter().filter(|it| it.starts_with("PMR_WORD_")).count() + 1
            );
            let place =
                if words.len() > 1 { format!("word {number} of {what}") } else { what.to_owned() };
            self.refer_to(&name, format!("{name} ({place})"));
            format!("$({name})")
        };
        (1..).zip(before.zip(words)).map(word).collect()
    }

    /// Whether it can stand in a manifest as it is.
    pub(super) fn is_public(&self, text: &str) -> bool {
        !(Secrets::is_in_argument("", text) || self.hides(text))
    }

    /// The container's `env` and `envFrom`.
    pub(super) fn finish(self, app: &mut App) -> (Vec<Value>, Option<Value>) {
        let whole = self.sources.iter().map(|source| format!("the variables of {source}"));
        let needed = Vec::from_iter(self.keys.iter().cloned().chain(whole));
        if !needed.is_empty() {
            app.note(format!(
                "it needs a Secret called {}, with {}",
                self.secret,
                needed.join(", ")
            ));
        }
        let env_from = json!([{"secretRef": {"name": self.secret}}]);
        (self.entries, Some(env_from).filter(|_| !self.sources.is_empty()))
    }
}

/// Kubernetes replaces `$(NAME)` with a variable, and `$$` with `$`.
pub(super) fn literal(text: &str) -> String {
    if text.contains("$(") || text.contains("$$") {
        text.replace('$', "$$")
    } else {
        text.to_owned()
    }
}
