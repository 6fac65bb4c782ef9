//! The values of the keys for HTTP and S3. None of them can end a header field or start another.

use std::path::Path;
use std::str::FromStr;

use glob::{MatchOptions, Pattern};

/// The fields that say what a response is and where it ends. Only the server can know them.
const OWN_FIELDS: [&str; 12] = [
    "connection",
    "content-length",
    "content-range",
    "content-type",
    "date",
    "etag",
    "keep-alive",
    "last-modified",
    "location",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
const MAX_HOST_BYTES: usize = 253;

/// A shell pattern. With a slash in it, it is for the whole path inside an export, and otherwise for the last name.
#[derive(Clone, Debug, PartialEq)]
pub struct NamePattern {
    /// As it was written.
    text: String,
    pattern: Pattern,
    is_for_path: bool,
}

impl NamePattern {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// `path` is relative to the export. Bytes that are not UTF-8 match a wildcard.
    pub fn matches(&self, path: &Path) -> bool {
        let text = match self.is_for_path {
            true => path.as_os_str(),
            false => path.file_name().unwrap_or_default(),
        };
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        self.pattern.matches_with(&text.to_string_lossy(), options)
    }
}

impl FromStr for NamePattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unslashed = text.trim_end_matches('/');
        match Pattern::new(unslashed.trim_start_matches('/')) {
            _ if unslashed.is_empty() => Err(format!("{text:?} is no pattern; * matches any name")),
            Ok(pattern) => {
                Ok(Self { text: text.into(), pattern, is_for_path: unslashed.contains('/') })
            }
            Err(error) => Err(format!("{text:?} is not a pattern: {}", error.msg)),
        }
    }
}

/// A response's header field, for all names or some: `[PATTERN=]NAME: VALUE`.
#[derive(Clone, Debug, PartialEq)]
pub struct HeaderRule {
    pub pattern: Option<NamePattern>,
    pub name: String,
    /// An empty one takes the field away.
    pub value: String,
}

impl FromStr for HeaderRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed = || {
            format!(
                "{text:?} is not a header: write [PATTERN=]NAME: VALUE in ASCII, as in \"*.m3u8=Cache-Control: no-cache\""
            )
        };
        let (front, value) = text.split_once(':').ok_or_else(malformed)?;
        let (pattern, name) = match front.rsplit_once('=') {
            Some((pattern, name)) => (Some(pattern.trim().parse()?), name.trim()),
            None => (None, front.trim()),
        };
        if !is_token(name) || !is_field_value(value) {
            return Err(malformed());
        }
        if OWN_FIELDS.iter().any(|own| own.eq_ignore_ascii_case(name)) {
            let hint = if name.eq_ignore_ascii_case("content-type") { "; use `types`" } else { "" };
            return Err(format!("the server sets {name} itself{hint}"));
        }
        Ok(Self { pattern, name: name.into(), value: value.trim().into() })
    }
}

/// The media type of some files: `PATTERN=TYPE`.
#[derive(Clone, Debug, PartialEq)]
pub struct TypeRule {
    pub pattern: NamePattern,
    pub media_type: String,
}

impl FromStr for TypeRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A pattern may hold an equals sign, and so may the type's parameters.
        let essence = text.split(';').next().unwrap_or_default();
        let is_type = |text: &str| {
            text.trim().split_once('/').is_some_and(|(kind, sub)| is_token(kind) && is_token(sub))
        };
        match essence.rsplit_once('=') {
            Some((pattern, kind)) if is_type(kind) && is_field_value(&text[pattern.len()..]) => {
                let media_type = text[pattern.len() + 1..].trim().into();
                Ok(Self { pattern: pattern.trim().parse()?, media_type })
            }
            _ => Err(format!(
                "{text:?} is not a type: write PATTERN=TYPE, as in \"*.ts=text/plain\""
            )),
        }
    }
}

/// A character encoding's name, or nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Charset(String);

impl Charset {
    pub fn name(&self) -> Option<&str> {
        Some(&*self.0).filter(|name| !name.is_empty())
    }
}

impl Default for Charset {
    fn default() -> Self {
        Self("utf-8".into())
    }
}

impl FromStr for Charset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() || is_token(text) {
            return Ok(Self(text.into()));
        }
        Err(format!("{text:?} is not a charset: write one such as \"utf-8\", or \"\" for none"))
    }
}

/// Where a page comes from, as a browser spells it: `https://player.example.net`. `*` is any origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin(String);

impl Origin {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        let origin = lower.strip_suffix('/').unwrap_or(&lower);
        let is_authority = |text: &str| {
            !text.is_empty()
                && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._:[]".contains(c))
        };
        let default_port = match origin.split_once("://") {
            None if origin == "*" => "",
            Some(("http", rest)) if is_authority(rest) => ":80",
            Some(("https", rest)) if is_authority(rest) => ":443",
            Some((scheme, rest)) if is_token(scheme) && is_authority(rest) => "",
            _ => {
                return Err(format!(
                    "{text:?} is not an origin: write * or SCHEME://HOST[:PORT], with no path"
                ));
            }
        };
        Ok(Self(origin.strip_suffix(default_port).unwrap_or(origin).into()))
    }
}

/// A host's name in lower case. `*.example.net` stands for any one label before the dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostName(String);

impl HostName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_wildcard(&self) -> bool {
        self.0.starts_with('*')
    }

    /// `host` is in lower case, with no port.
    pub fn matches(&self, host: &str) -> bool {
        match self.0.strip_prefix("*.") {
            Some(domain) => host.split_once('.').is_some_and(|(_, rest)| rest == domain),
            None => self.0 == host,
        }
    }
}

impl FromStr for HostName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |label: &str| {
            !label.is_empty()
                && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        let mut labels = name.strip_prefix("*.").unwrap_or(&name).split('.');
        if name.len() <= MAX_HOST_BYTES && labels.all(is_label) {
            return Ok(Self(name));
        }
        Err(format!(
            "{text:?} is not a host's name: write it as in DNS, in ASCII and with no scheme or port"
        ))
    }
}

/// A name that S3's clients accept for a bucket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketName(String);

impl BucketName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for BucketName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        if (3..=63).contains(&text.len())
            && text.chars().all(|c| is_plain(c) || "-.".contains(c))
            && text.starts_with(is_plain)
            && text.ends_with(is_plain)
        {
            return Ok(Self(text.into()));
        }
        Err(format!(
            "{text:?} is not a bucket's name: use 3 to 63 small letters, digits, and '-' or '.' between them"
        ))
    }
}

/// RFC 9110, section 5.6.2.
fn is_token(text: &str) -> bool {
    !text.is_empty()
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c))
}

fn is_field_value(text: &str) -> bool {
    text.chars().all(|c| c.is_ascii_graphic() || c == ' ')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_for_the_last_name_unless_it_has_a_slash() {
        let cases = [
            ("*.ts", "live/a.ts", true),
            ("*.ts", "a.ts/b", false),
            (".*", "a/.git", true),
            ("live/*.ts", "live/a.ts", true),
            ("live/*.ts", "live/old/a.ts", false),
            ("live/**", "live/old/a.ts", true),
            ("/incoming/", "incoming", true),
            ("/incoming", "pool/incoming", false),
        ];
        for (pattern, path, is_match) in cases {
            let parsed: NamePattern = pattern.parse().unwrap();
            assert_eq!(parsed.matches(path.as_ref()), is_match, "{pattern} {path}");
        }
    }

    #[test]
    fn equals_signs_may_stand_in_patterns_and_in_values() {
        let rule: HeaderRule = "year=*/*=Cache-Control: max-age=5".parse().unwrap();
        assert_eq!((&*rule.name, &*rule.value), ("Cache-Control", "max-age=5"));
        assert!(rule.pattern.unwrap().matches("year=2026/a".as_ref()));
        assert_eq!("Cache-Control: max-age=5".parse::<HeaderRule>().unwrap().pattern, None);
        let rule: TypeRule = "a=*=text/plain; charset=latin1".parse().unwrap();
        assert_eq!(rule.media_type, "text/plain; charset=latin1");
    }

    #[test]
    fn no_value_can_forge_a_field_or_change_the_framing() {
        for text in ["A: b\r\nC: d", "A b: c", "*.ts=: c", "A", "content-length: 1", "[=A: b"] {
            assert!(text.parse::<HeaderRule>().is_err(), "{text}");
        }
        for text in ["*.a=b", "text/plain", "*.a=a/b;\r\nC: d"] {
            assert!(text.parse::<TypeRule>().is_err(), "{text}");
        }
        for text in ["example.net", "https://a/b", "https://a\r\n", "https://*.a"] {
            assert!(text.parse::<Origin>().is_err(), "{text}");
        }
    }

    #[test]
    fn origins_and_hosts_are_spelled_as_clients_send_them() {
        assert_eq!("HTTPS://A.net:443/".parse::<Origin>().unwrap().as_str(), "https://a.net");
        let wildcard: HostName = "*.Example.net.".parse().unwrap();
        let hosts = ["a.example.net", "example.net", "a.b.example.net", "aexample.net"];
        assert_eq!(hosts.map(|host| wildcard.matches(host)), [true, false, false, false]);
        assert!("a.net:443".parse::<HostName>().is_err());
    }
}
