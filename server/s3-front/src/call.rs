//! A request whose signature has been checked.

use std::borrow::Cow;
use std::str::FromStr;

use spiral_http_core::request::Request;
use spiral_http_core::target::{parameter, parameters};

use crate::address::Address;
use crate::buckets::Caller;
use crate::error::{NO_SUCH_VERSION, S3Error};
use crate::signature::Signed;

/// What the names of S3's own fields begin with.
pub const OWN_PREFIX: &str = "x-amz-";

pub struct Call<'a> {
    pub id: &'a str,
    pub request: &'a Request,
    pub address: &'a Address<'a>,
    pub caller: &'a Caller,
    pub signed: Option<&'a Signed>,
}

impl Call<'_> {
    pub fn parameter(&self, name: &str) -> Option<Vec<u8>> {
        parameter(self.address.parts.query, name)
    }

    pub fn has_parameter(&self, name: &str) -> bool {
        self.parameter(name).is_some()
    }

    /// The names of the parameters that say what a write is to do, in their order. An unknown one is among them, so that
    /// its request does not pass for a plain PUT or DELETE.
    pub fn operation_names(&self) -> Vec<String> {
        let is_neutral =
            |name: &str| name == "x-id" || name.to_ascii_lowercase().starts_with(OWN_PREFIX);
        let mut names: Vec<_> = parameters(self.address.parts.query)
            .map(|(name, _)| name.to_owned())
            .filter(|name| !is_neutral(name))
            .collect();
        names.sort();
        names
    }

    /// All fields, with their names in lower case. A presigned URL may have S3's own in its query.
    pub fn fields(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
        let in_head =
            self.request.fields.all.iter().map(|(name, value)| (name.into(), value.trim().into()));
        let in_query = parameters(self.address.parts.query).filter_map(|(name, value)| {
            let name =
                Some(name.to_ascii_lowercase()).filter(|name| name.starts_with(OWN_PREFIX))?;
            Some((name.into(), String::from_utf8_lossy(&value).into_owned().into()))
        });
        in_head.chain(in_query)
    }

    /// The values of a field that is repeated are joined with commas.
    pub fn field(&self, name: &str) -> Option<String> {
        let values: Vec<_> =
            self.fields().filter(|(its, _)| its == name).map(|(_, value)| value).collect();
        (!values.is_empty()).then(|| values.join(","))
    }

    pub fn require_no_version(&self) -> Result<(), S3Error> {
        if self.parameter("versionId").is_none_or(|id| id == b"null") {
            Ok(())
        } else {
            Err(NO_SUCH_VERSION)
        }
    }
}

/// Parses a parameter or field that need not be given. `why` is the error's sentence.
pub fn number<T: FromStr>(
    text: Option<impl AsRef<[u8]>>,
    why: &'static str,
) -> Result<Option<T>, S3Error> {
    let parse = |text: &[u8]| str::from_utf8(text).ok()?.parse().ok();
    text.map(|text| parse(text.as_ref()).ok_or(S3Error::invalid(why))).transpose()
}
