//! A transport's URL and options, with the variables filled in.
//!
//! Any part of these may be a secret, so no message from here quotes them.

use std::ffi::OsString;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use pmr_core::plan::find_on_path;
use pmr_core::spec::{Environment, Millis, TransportSpec};
use url::Url;

use super::Setting;

#[derive(Clone)]
pub(super) struct Target {
    scheme: String,
    /// What follows the scheme's colon, as written, less the options.
    body: String,
    /// Those that nothing has taken yet.
    options: Vec<Choice>,
    /// The values of the variables that it names, by name.
    variables: Vec<(String, String)>,
    cwd: PathBuf,
    home: Option<PathBuf>,
    search_path: Option<OsString>,
    /// The options that were asked for, to name in an error.
    known: Vec<&'static str>,
}

/// The folder counts only where there may be a relative path, so that a new release keeps the queue
/// of a network transport.
impl PartialEq for Target {
    fn eq(&self, other: &Self) -> bool {
        (&self.scheme, &self.body, &self.options, &self.variables)
            == (&other.scheme, &other.body, &other.options, &other.variables)
            && (self.cwd == other.cwd || self.body.starts_with('/'))
    }
}

#[derive(Clone, PartialEq)]
struct Choice {
    key: String,
    value: String,
    /// As written, if it was in the URL's query, where it may be meant for the receiver.
    in_query: Option<String>,
}

impl Target {
    pub(super) fn parse(
        spec: &TransportSpec,
        Setting { env, cwd }: Setting,
    ) -> Result<Self, String> {
        let variables =
            spec.variables().map(|name| look_up(name, env)).collect::<Result<Vec<_>, _>>()?;
        let mut target = Self {
            scheme: String::new(),
            body: String::new(),
            options: Vec::new(),
            variables,
            cwd: cwd.to_owned(),
            home: env.get("HOME").map(PathBuf::from),
            search_path: env.get("PATH").map(OsString::from),
            known: Vec::new(),
        };
        // A variable at the very front holds a URL, and not a part of one.
        let front =
            spec.url.find('}').filter(|_| spec.url.starts_with("${")).map_or(0, |end| end + 1);
        let url = target.fill(&spec.url[..front]) + &spec.url[front..];

        let (address, pairs) = split_options(&url);
        if pairs.split('=').next().is_some_and(|key| key.contains('@')) {
            return Err(
                "a # or ? in a password must be written %23 or %3F, or come from a ${VARIABLE}"
                    .into(),
            );
        }
        let (scheme, body) = address.split_once(':').unwrap_or((address, ""));
        (target.scheme, target.body) = (scheme.to_ascii_lowercase(), body.to_owned());
        for pair in pairs.split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let in_query =
                url[address.len()..].starts_with('?').then(|| target.fill_with(pair, encode));
            target.options.push(Choice {
                key: decode(key),
                value: target.fill(&decode(value)),
                in_query,
            });
        }
        for (key, value) in &spec.options {
            target.options.push(Choice {
                key: key.clone(),
                value: target.fill(value),
                in_query: None,
            });
        }
        Ok(target)
    }

    fn fill(&self, text: &str) -> String {
        self.fill_with(text, str::to_owned)
    }

    /// In one pass, so that a value is never searched for further variables.
    fn fill_with(&self, text: &str, dress: impl Fn(&str) -> String) -> String {
        let mut parts = text.split("${");
        let filled = parts.next().unwrap_or_default().to_owned();
        parts.fold(filled, |filled, part| {
            let known = |(name, rest)| {
                Some((&self.variables.iter().find(|(known, _)| known == name)?.1, rest))
            };
            match part.split_once('}').and_then(known) {
                Some((value, rest)) => filled + &dress(value) + rest,
                None => filled + "${" + part,
            }
        })
    }

    pub(super) fn scheme(&self) -> &str {
        &self.scheme
    }

    /// As much as can be shown: a host but not its path, a local path, a program but not its arguments.
    pub(super) fn name(&self) -> String {
        let word = self.body.split_whitespace().next().unwrap_or_default();
        let place = match self.url().ok().filter(|url| url.has_host()) {
            Some(url) => {
                let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
                format!("//{}{port}", url.host_str().unwrap_or_default())
            }
            // A URL that was mistyped may have its password anywhere.
            None if word.contains([':', '@', '=']) => "//".to_owned(),
            None => word.to_owned(),
        };
        format!("{}:{place}", self.scheme)
    }

    /// Blanks out the secrets that a library or a receiver may have quoted.
    pub(super) fn redact(&self, text: &str) -> String {
        let url = self.url().ok().filter(Url::has_host);
        let in_url =
            url.iter().flat_map(|url| [url.password().unwrap_or_default(), url.path()]).map(decode);
        let secrets = self.variables.iter().map(|(_, value)| value.clone()).chain(in_url);
        // Shorter ones, such as a port, would blank out half of any message.
        secrets
            .filter(|secret| secret.len() > 5)
            .fold(text.to_owned(), |text, secret| text.replace(&secret, "***"))
    }

    pub(super) fn url(&self) -> Result<Url, String> {
        let authority_end =
            self.body.get(2..).and_then(|rest| rest.find('/')).map_or(self.body.len(), |at| at + 2);
        let (login, rest) = self.body.split_at(self.body[..authority_end].rfind('@').unwrap_or(0));
        let url = format!("{}:{}{}", self.scheme, self.fill_with(login, encode), self.fill(rest));
        Url::parse(&url).map_err(|fault| format!("its URL is not valid: {fault}"))
    }

    pub(super) fn host_and_port(&self, default_port: u16) -> Result<(String, u16), String> {
        let url = self.url()?;
        let host = url.host_str().filter(|host| !host.is_empty()).ok_or("its URL names no host")?;
        Ok((host.trim_matches(['[', ']']).to_owned(), url.port().unwrap_or(default_port)))
    }

    pub(super) fn login(&self) -> Result<Option<(String, String)>, String> {
        let url = self.url()?;
        let (user, password) = (url.username(), url.password().unwrap_or_default());
        Ok((!user.is_empty() || !password.is_empty()).then(|| (decode(user), decode(password))))
    }

    /// The body as a local path. `None` if it is empty.
    pub(super) fn path(&self) -> Option<PathBuf> {
        let path = self.fill(&decode(self.body.strip_prefix("//").unwrap_or(&self.body)));
        let in_home =
            path.strip_prefix("~/").zip(self.home.as_ref()).map(|(rest, home)| home.join(rest));
        in_home.or_else(|| (!path.is_empty()).then(|| self.cwd.join(path)))
    }

    /// The same, where it must name a file to write.
    pub(super) fn file(&self) -> Result<PathBuf, String> {
        self.path()
            .filter(|path| !path.is_dir())
            .ok_or_else(|| "its URL must name a file".to_owned())
    }

    /// Where the program that a word names is.
    pub(super) fn program(&self, word: &str) -> Option<PathBuf> {
        let mut env = Environment::default();
        self.search_path.iter().for_each(|folders| env.set("PATH", folders));
        find_on_path(word, &self.cwd, &env)
            .or_else(|| Some(self.cwd.join(word)).filter(|path| path.is_file()))
    }

    /// The body as words. They are split before variables are filled in, so a value stays one word.
    pub(super) fn words(&self) -> Result<Vec<String>, String> {
        let words = shlex::split(self.body.strip_prefix("//").unwrap_or(&self.body))
            .ok_or("a quote is not closed")?;
        Ok(words.iter().map(|word| self.fill(word)).collect())
    }

    pub(super) fn cwd(&self) -> &std::path::Path {
        &self.cwd
    }

    /// Takes every value of an option.
    pub(super) fn all(&mut self, key: &'static str) -> Vec<String> {
        self.known.push(key);
        self.options.extract_if(.., |choice| choice.key == key).map(|choice| choice.value).collect()
    }

    pub(super) fn text(&mut self, key: &'static str) -> Option<String> {
        self.all(key).pop()
    }

    /// `forms` completes "expected ...".
    pub(super) fn parsed<T: FromStr>(
        &mut self,
        key: &'static str,
        forms: &str,
    ) -> Result<Option<T>, String> {
        self.text(key)
            .map(|text| text.parse().map_err(|_| format!("{key}: expected {forms}")))
            .transpose()
    }

    pub(super) fn one_of<T: Copy>(
        &mut self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, String> {
        let Some(text) = self.text(key) else { return Ok(None) };
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text));
        let names = || choices.iter().map(|&(name, _)| name).collect::<Vec<_>>().join(", ");
        chosen
            .map(|&(_, value)| Some(value))
            .ok_or_else(|| format!("{key}: expected one of {}", names()))
    }

    pub(super) fn duration(
        &mut self,
        key: &'static str,
        default: Duration,
    ) -> Result<Duration, String> {
        Ok(self
            .parsed::<Millis>(key, "a time such as 30s, 5m or 7d")?
            .map_or(default, Duration::from))
    }

    /// The contents of the PEM file that `ca` names.
    pub(super) fn extra_roots(&mut self) -> Result<Option<Vec<u8>>, String> {
        let read = |path: PathBuf| {
            std::fs::read(&path).map_err(|e| format!("ca: cannot read {}: {e}", path.display()))
        };
        self.text("ca").map(|path| read(self.cwd.join(path))).transpose()
    }

    /// Takes what is left of the URL's query, for the receiver.
    pub(super) fn rest_of_query(&mut self) -> Vec<String> {
        self.options
            .extract_if(.., |choice| choice.in_query.is_some())
            .filter_map(|choice| choice.in_query)
            .collect()
    }

    pub(super) fn refuse_unused_options(&self) -> Result<(), String> {
        // Text in a URL that is not `name=value` may be the rest of a password with a `#` in it.
        let refuse = |choice: &Choice| {
            let name =
                Some(&choice.key).filter(|key| !choice.value.is_empty() && !key.contains('@'));
            let name = name.map(|key| format!(" {key:?}")).unwrap_or_default();
            Err(format!("unknown option{name}; expected {}", self.known.join(", ")))
        };
        self.options.first().map_or(Ok(()), refuse)
    }
}

/// At the first `#`, else the first `?`, that is not within the quotes of a command.
fn split_options(url: &str) -> (&str, &str) {
    let unquoted = |mark: char| {
        let mut marks = url.match_indices(mark).map(|(at, _)| at);
        marks.find(|&at| !url.starts_with("command:") || shlex::split(&url[..at]).is_some())
    };
    unquoted('#').or_else(|| unquoted('?')).map_or((url, ""), |at| (&url[..at], &url[at + 1..]))
}

fn look_up(name: &str, env: &Environment) -> Result<(String, String), String> {
    let value = env.get(name).ok_or_else(|| format!("the variable {name} is not set"))?;
    Ok((name.to_owned(), value.to_string_lossy().into_owned()))
}

pub(super) fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(url: &str) -> Target {
        let mut env = Environment::default();
        env.set("PASS", "p@ss/w#rd?${HOOK}");
        env.set("HOOK", "https://chat.example/T0/secret?wait=true");
        let spec = TransportSpec { url: url.into(), options: Vec::new() };
        Target::parse(&spec, Setting { env: &env, cwd: "/app".as_ref() }).unwrap()
    }

    #[test]
    fn a_variable_stays_within_its_part_of_the_url() {
        let mut mail = target("smtp://me:${PASS}@mail.example:25?to=a+b@c&from=${PASS}");
        assert_eq!(mail.login().unwrap().unwrap(), ("me".into(), "p@ss/w#rd?${HOOK}".into()));
        assert_eq!(mail.host_and_port(587).unwrap(), ("mail.example".into(), 25));
        assert_eq!(
            (mail.all("to"), mail.all("from")),
            (vec!["a+b@c".into()], vec!["p@ss/w#rd?${HOOK}".into()])
        );
        assert_eq!(
            target("command:ship --key ${PASS}").words().unwrap(),
            ["ship", "--key", "p@ss/w#rd?${HOOK}"]
        );
    }

    #[test]
    fn options_come_from_the_fragment_if_there_is_one_and_else_from_the_query() {
        let mut query = target("${HOOK}&level=warn");
        assert_eq!(
            (query.text("level").unwrap(), query.rest_of_query()),
            ("warn".into(), vec!["wait=true".into()])
        );
        let mut fragment = target("https://push.example/?level=active#level=warn");
        assert_eq!(fragment.text("level").unwrap(), "warn");
        assert_eq!(fragment.url().unwrap().query(), Some("level=active"));
    }

    #[test]
    fn a_name_holds_no_secret() {
        for (url, name) in [
            ("${HOOK}", "https://chat.example"),
            ("smtp://me:hunter2@mail.example:25", "smtp://mail.example:25"),
            ("smtp://me:hun/ter2@mail.example", "smtp://"),
            ("smtp:me:hunter2@mail.example", "smtp://"),
            ("http:/me:hunter2@chat.example/token", "http://chat.example"),
            ("command:TOKEN=hunter2 ship", "command://"),
            ("command:grep 'a?b#c'#level=warn", "command:grep"),
            ("command:ship --key hunter2", "command:ship"),
            ("sqlite:///var/logs.db?keep=1d", "sqlite:///var/logs.db"),
        ] {
            assert_eq!(target(url).name(), name);
        }
        assert_eq!(target("${HOOK}").redact("POST /T0/secret failed"), "POST *** failed");
    }
}
