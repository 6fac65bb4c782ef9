//! S3's XML documents.

use quick_xml::Writer;
use quick_xml::escape::escape;
use quick_xml::events::{BytesDecl, BytesEnd, BytesStart, BytesText, Event};
use spiral_http_core::response::{Response, Status};
use spiral_tp::Piece;

const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

pub struct Document {
    writer: Writer<Vec<u8>>,
    root: &'static str,
}

impl Document {
    pub fn new(root: &'static str) -> Self {
        Self::start(root, BytesStart::new(root).with_attributes([("xmlns", NAMESPACE)]))
    }

    pub fn without_namespace(root: &'static str) -> Self {
        Self::start(root, BytesStart::new(root))
    }

    pub fn group(&mut self, name: &str, fill: impl FnOnce(&mut Self)) {
        self.write(Event::Start(BytesStart::new(name)));
        fill(self);
        self.write(Event::End(BytesEnd::new(name)));
    }

    /// Control characters become references, as in S3. A parser would turn a bare carriage return into a line feed.
    pub fn text(&mut self, name: &str, text: &str) {
        let mut escaped = String::new();
        for character in escape(text).chars() {
            match character {
                '\0'..='\x1F' => escaped += &format!("&#x{:x};", u32::from(character)),
                _ => escaped.push(character),
            }
        }
        self.group(name, |element| element.write(Event::Text(BytesText::from_escaped(escaped))));
    }

    pub fn into_response(mut self, status: Status) -> Response {
        self.write(Event::End(BytesEnd::new(self.root)));
        let body = Piece::Literal(self.writer.into_inner().into());
        Response::new(status).with_body("application/xml", vec![body])
    }

    fn start(root: &'static str, tag: BytesStart<'_>) -> Self {
        let mut document = Self { writer: Writer::new(Vec::new()), root };
        document.write(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)));
        document.write(Event::Start(tag));
        document
    }

    fn write(&mut self, event: Event<'_>) {
        self.writer.write_event(event).expect("a vector takes any bytes");
    }
}
