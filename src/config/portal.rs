//! The `[portal]` section: where tenants reach their pages, and how those look.

use std::io::Read;
use std::net::SocketAddr;

use bytes::Bytes;
use url::Url;

use super::{Checked, Table, Value, Warnings, listen};
use crate::basics::units::show_size;
use crate::format::{self, Format};

const LARGEST_LOGO: u64 = 1 << 20;

#[derive(Clone)]
pub struct Portal {
    pub listen: SocketAddr,
    /// With no slash at its end. `None` if tenants come straight to `listen`.
    pub url: Option<String>,
    /// The path of `url`, which may be empty.
    pub path: String,
    pub frame_ancestors: Vec<String>,
    pub max_endpoints: usize,
    /// What a tenant may choose. `None` for the default format and `raw`.
    pub formats: Option<Vec<&'static dyn Format>>,
    pub title: String,
    pub logo: Option<Logo>,
    /// Red, green and blue.
    pub accent: Option<[u8; 3]>,
}

#[derive(Clone)]
pub struct Logo {
    pub content_type: &'static str,
    pub bytes: Bytes,
}

pub fn read(section: &Table, warnings: &mut Warnings) -> Checked<Portal> {
    let keys = section.clone().only(&[
        "listen",
        "url",
        "frame_ancestors",
        "max_endpoints",
        "formats",
        "title",
        "logo_file",
        "accent",
    ])?;
    let address = keys.require("listen")?;
    let (listen, url) = (listen::address(&address)?, keys.read("url", url)?);
    if url.is_none() && listen.ip().is_unspecified() {
        return Err(address.error("a link cannot lead to this address; give `url` as well"));
    }
    if !listen.ip().is_loopback() && url.as_ref().is_none_or(|url| url.scheme() != "https") {
        warnings.add(|| {
            address
                .error("tokens cross the network in the clear; put a TLS proxy in front, and give its `url`")
        });
    }
    Ok(Portal {
        listen,
        path: url.as_ref().map_or("", |url| url.path().trim_end_matches('/')).into(),
        url: url.map(|url| url.as_str().trim_end_matches('/').into()),
        frame_ancestors: keys
            .read("frame_ancestors", |list| list.one_or_list().iter().map(ancestor).collect())?
            .unwrap_or_default(),
        max_endpoints: keys.read("max_endpoints", |value| value.number(0..=10_000))?.unwrap_or(20),
        formats: keys.read("formats", formats)?,
        title: keys.read("title", Value::scalar)?.unwrap_or_else(|| "Webhooks".into()),
        logo: keys.read("logo_file", logo)?,
        accent: keys.read("accent", accent)?,
    })
}

fn formats(list: &Value) -> Checked<Vec<&'static dyn Format>> {
    let named = |name: &Value| name.check(format::named(name.string()?));
    let formats: Vec<_> = list.one_or_list().iter().map(named).collect::<Checked<_>>()?;
    if formats.is_empty() { Err(list.error("name at least one format")) } else { Ok(formats) }
}

fn url(value: &Value) -> Checked<Url> {
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none()
            && !url.path().contains("//")
    };
    let url = Url::parse(value.string()?).ok().filter(is_plain);
    value.check(url.ok_or(r#"write a URL like "https://example.com/webhooks", with no user or query"#))
}

/// A source of a Content-Security-Policy.
fn ancestor(value: &Value) -> Checked<String> {
    let text = value.string()?.trim().trim_end_matches('/');
    if matches!(text, "self" | "'self'") {
        return Ok("'self'".into());
    }
    let host = text.strip_prefix("https://").or(text.strip_prefix("http://")).unwrap_or(text);
    if host.is_empty() || !host.chars().all(|c| c.is_ascii_alphanumeric() || "-.:*".contains(c)) {
        return Err(
            value.error(r#"write one origin with no path, like "https://app.example.com", or "self""#)
        );
    }
    Ok(text.into())
}

fn logo(value: &Value) -> Checked<Logo> {
    let (path, mut bytes) = (value.path()?, Vec::new());
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let content_type = match &*extension {
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "jpg" | "jpeg" => "image/jpeg",
        "gif" => "image/gif",
        "webp" => "image/webp",
        _ => return Err(value.error("its name must end in .svg, .png, .jpg, .gif or .webp")),
    };
    let read =
        std::fs::File::open(&path).and_then(|file| file.take(LARGEST_LOGO + 1).read_to_end(&mut bytes));
    match read {
        Err(error) => Err(value.error(format!("cannot read {}: {error}", path.display()))),
        Ok(size) if size as u64 > LARGEST_LOGO => {
            Err(value.error(format!("it is larger than {}", show_size(LARGEST_LOGO))))
        }
        Ok(_) => Ok(Logo { content_type, bytes: bytes.into() }),
    }
}

fn accent(value: &Value) -> Checked<[u8; 3]> {
    let mut digits = value.string()?.trim().trim_start_matches('#').to_owned();
    if digits.len() == 3 {
        digits = digits.chars().flat_map(|digit| [digit, digit]).collect();
    }
    let colour = hex::decode(digits).ok().and_then(|bytes| bytes.try_into().ok());
    value.check(colour.ok_or(r##"write a colour like "#0b7285""##))
}
