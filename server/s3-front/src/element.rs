//! The XML documents that clients send.

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;
use spiral_http_core::incoming::{Incoming, receive};
use spiral_sys::budget::Budget;

use crate::body::{Decoder, Limit, Promise};
use crate::error::S3Error;

pub const MALFORMED: S3Error =
    S3Error::bad("MalformedXML", "The body is not the XML document that this operation takes.");
/// These leave room for 10,000 parts with their checksums, and for 1,000 keys that are all escaped.
const LIMIT: Limit =
    (8 << 20, S3Error::bad("MaxMessageLengthExceeded", "An XML body has at most 8 MiB."));
const MAX_ELEMENTS: usize = 100_000;
const MAX_DEPTH: usize = 8;

#[derive(Debug, Default)]
pub struct Element {
    name: String,
    text: String,
    children: Vec<Self>,
}

impl Element {
    /// Reads a request's body, whose outermost element must be named `root`.
    pub async fn receive(
        content: &mut dyn Incoming,
        promise: Promise,
        budget: &Budget,
        root: &'static str,
    ) -> Result<Self, S3Error> {
        Self::receive_optional(content, promise, budget, root).await?.ok_or(MALFORMED)
    }

    /// The same for a body that may be empty.
    pub async fn receive_optional(
        content: &mut dyn Incoming,
        promise: Promise,
        budget: &Budget,
        root: &'static str,
    ) -> Result<Option<Self>, S3Error> {
        let take = |(decoder, text): &mut (Decoder, Vec<u8>), input: &[u8]| {
            decoder.feed(input, |bytes| {
                text.extend_from_slice(bytes);
                Ok(())
            })
        };
        let parse = move |(decoder, text): (Decoder, Vec<u8>)| {
            decoder.finish()?;
            (!text.is_empty()).then(|| Self::parse(&text, root)).transpose()
        };
        receive(content, budget, (Decoder::new(promise, LIMIT)?, Vec::new()), take, parse).await
    }

    /// White space is kept, since a key may begin or end with it. No entity can be declared.
    pub fn parse(bytes: &[u8], root: &str) -> Result<Self, S3Error> {
        let mut reader = Reader::from_str(str::from_utf8(bytes).map_err(|_| MALFORMED)?);
        reader.config_mut().expand_empty_elements = true;
        let mut open = vec![Self::default()];
        let mut count = 0;
        loop {
            let event = reader.read_event().map_err(|_| MALFORMED)?;
            let has_room = open.len() <= MAX_DEPTH && count < MAX_ELEMENTS;
            let text = &mut open.last_mut().ok_or(MALFORMED)?.text;
            match event {
                Event::Start(tag) if has_room => {
                    count += 1;
                    open.push(Self { name: tag.local_name().as_ref().into(), ..Self::default() });
                }
                Event::End(_) => {
                    let ended = open.pop().ok_or(MALFORMED)?;
                    open.last_mut().ok_or(MALFORMED)?.children.push(ended);
                }
                Event::Text(part) => text.push_str(&part),
                Event::CData(part) => text.push_str(&part),
                Event::GeneralRef(name) => match name.resolve_char_ref().map_err(|_| MALFORMED)? {
                    Some(character) => text.push(character),
                    None => text.push_str(resolve_xml_entity(&name).ok_or(MALFORMED)?),
                },
                Event::Decl(_) | Event::Comment(_) | Event::PI(_) => {}
                Event::Eof => break,
                _ => return Err(MALFORMED),
            }
        }
        let [document] = open.try_into().map_err(|_| MALFORMED)?;
        let [element]: [Self; 1] = document.children.try_into().map_err(|_| MALFORMED)?;
        (element.name == root).then_some(element).ok_or(MALFORMED)
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The text of its first child with this name.
    pub fn text_of(&self, name: &str) -> Option<&str> {
        self.children.iter().find(|child| child.name == name).map(|child| child.text.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_keeps_its_spaces_and_has_its_references_resolved() {
        let text =
            "<?xml version='1.0'?><s:A xmlns:s='x'> <B> a&amp;&#xd;<![CDATA[<]]> </B><C/></s:A>";
        let element = Element::parse(text.as_bytes(), "A").unwrap();
        assert_eq!(
            [element.text_of("B"), element.text_of("C"), element.text_of("D")],
            [Some(" a&\r< "), Some(""), None]
        );
    }

    #[test]
    fn a_document_that_is_broken_or_past_a_limit_is_refused() {
        let deep = format!("{}{}", "<A>".repeat(MAX_DEPTH + 1), "</A>".repeat(MAX_DEPTH + 1));
        let wide = format!("<A>{}</A>", "<B/>".repeat(MAX_ELEMENTS));
        for text in [
            "",
            "<A>",
            "</A>",
            "<A></B>",
            "<B/>",
            "<A/><A/>",
            "<A>&b;</A>",
            "<!DOCTYPE A [<!ENTITY b 'c'>]><A/>",
            &deep,
            &wide,
        ] {
            assert_eq!(Element::parse(text.as_bytes(), "A").unwrap_err(), MALFORMED);
        }
    }
}
