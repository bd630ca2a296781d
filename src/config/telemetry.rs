//! The `[telemetry]` section, and OpenTelemetry's variables.
//!
//! A host may set those for all of its programs, so a bad one gets a warning and stops nothing.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use indexmap::IndexMap;
use percent_encoding::percent_decode_str;
use secrecy::ExposeSecret;

use super::source::read_text;
use super::{Checked, ConfigError, Table, Warnings};
use crate::telemetry::{Sampler, Settings};
use crate::transport::{HttpVersion, Identity, Network, SecretUrl, Target, Tls, read_certificates};

const TRACES_PATH: &str = "/v1/traces";
const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn read(
    section: &Table,
    network: &Arc<Network>,
    warnings: &mut Warnings,
) -> Checked<Option<Arc<Settings>>> {
    let keys = section.clone().only(&["otlp", "otlp_file", "otlp_env"])?;
    let configured = keys.secret("otlp")?.map(|(url, value)| value.check(traces_url(url.expose_secret())));
    let configured = configured.transpose()?;
    let mut variables = Variables { warnings };
    if variables.turn_tracing_off() {
        return Ok(None);
    }
    let Some(url) = configured.or_else(|| variables.url()) else { return Ok(None) };
    let max_queue = variables.read("OTEL_BSP_MAX_QUEUE_SIZE", count).unwrap_or(16_384);
    Ok(Some(Arc::new(Settings {
        collector: Arc::new(variables.collector(url)),
        network: network.clone(),
        gzip: variables.of_exporter("COMPRESSION", is_gzip).unwrap_or(false),
        resource: variables.resource(),
        sampler: variables.sampler(),
        delay: variables.read("OTEL_BSP_SCHEDULE_DELAY", milliseconds).unwrap_or(Duration::from_secs(1)),
        max_queue,
        max_batch: variables.read("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", count).unwrap_or(512).min(max_queue),
    })))
}

type Parsed<T> = Result<T, String>;

struct Variables<'a> {
    warnings: &'a mut Warnings,
}

impl Variables<'_> {
    fn read<T>(&mut self, name: &str, parse: impl FnOnce(&str) -> Parsed<T>) -> Option<T> {
        let text = std::env::var(name).ok().filter(|text| !text.trim().is_empty())?;
        let warn = |why: &String| self.warnings.add(|| ConfigError(format!("{name} is ignored: {why}")));
        parse(text.trim()).inspect_err(warn).ok()
    }

    fn word(&mut self, name: &str) -> Option<String> {
        self.read(name, |text| Ok(text.to_ascii_lowercase()))
    }

    /// The variable for traces, or else the one for all signals.
    fn of_exporter<T>(&mut self, suffix: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        self.read(&format!("OTEL_EXPORTER_OTLP_TRACES_{suffix}"), &parse)
            .or_else(|| self.read(&format!("OTEL_EXPORTER_OTLP_{suffix}"), &parse))
    }

    fn turn_tracing_off(&mut self) -> bool {
        let lacks_otlp = |list: String| !list.split(',').any(|exporter| exporter.trim() == "otlp");
        self.word("OTEL_SDK_DISABLED").is_some_and(|word| word == "true")
            || self.word("OTEL_TRACES_EXPORTER").is_some_and(lacks_otlp)
    }

    fn url(&mut self) -> Option<SecretUrl> {
        let is_grpc =
            self.of_exporter("PROTOCOL", |text| Ok(text.eq_ignore_ascii_case("grpc"))) == Some(true);
        let over_http = |url: Parsed<SecretUrl>| match is_grpc {
            true => {
                Err("it is for gRPC; give the collector's HTTP address as `otlp` under [telemetry]".into())
            }
            false => url,
        };
        self.read("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", |text| over_http(text.parse()))
            .or_else(|| self.read("OTEL_EXPORTER_OTLP_ENDPOINT", |text| over_http(traces_url(text))))
    }

    fn collector(&mut self, url: SecretUrl) -> Target {
        let certificates = |path: &str| Ok(read_certificates(&read_text(Path::new(path))?)?);
        let identity = self.of_exporter("CLIENT_CERTIFICATE", certificates).and_then(|chain| {
            self.of_exporter("CLIENT_KEY", |path| {
                Ok(Identity::new(chain.clone(), &read_text(Path::new(path))?)?)
            })
        });
        let authorities = self.of_exporter("CERTIFICATE", certificates).unwrap_or_default();
        let user_agent = HeaderValue::from_static(concat!("hookspool/", env!("CARGO_PKG_VERSION")));
        let mut all_headers = vec![("User-Agent".to_owned(), user_agent)];
        all_headers.extend(self.of_exporter("HEADERS", headers).unwrap_or_default());
        Target {
            url,
            headers: all_headers,
            content_type: HeaderValue::from_static("application/x-protobuf"),
            timeout: self.of_exporter("TIMEOUT", milliseconds).unwrap_or(Duration::from_secs(10)),
            http_version: HttpVersion::Auto,
            tls: Arc::new(Tls { authorities, identity }),
            guard: false,
            oauth2: None,
        }
    }

    fn resource(&mut self) -> Vec<(String, String)> {
        let usual = [("service.name", "hookspool"), ("service.version", VERSION)];
        let mut attributes = IndexMap::from(usual.map(|(key, text)| (key.to_owned(), text.to_owned())));
        attributes.extend(self.read("OTEL_RESOURCE_ATTRIBUTES", pairs).unwrap_or_default());
        attributes
            .extend(self.read("OTEL_SERVICE_NAME", |name| Ok(("service.name".to_owned(), name.to_owned()))));
        attributes.into_iter().collect()
    }

    fn sampler(&mut self) -> Sampler {
        let named = self.read("OTEL_TRACES_SAMPLER", |name| {
            let name = name.to_ascii_lowercase();
            let ratio = match name.strip_prefix("parentbased_").unwrap_or(&name) {
                "always_on" => Some(1.0),
                "always_off" => Some(0.0),
                "traceidratio" => None,
                _ => {
                    return Err(
                        "write always_on, always_off or traceidratio, alone or after parentbased_".into()
                    );
                }
            };
            Ok((name.starts_with("parentbased_"), ratio))
        });
        let (follows_parent, fixed_ratio) = named.unwrap_or((true, Some(1.0)));
        let ratio = fixed_ratio.or_else(|| self.read("OTEL_TRACES_SAMPLER_ARG", ratio)).unwrap_or(1.0);
        Sampler { follows_parent, ratio }
    }
}

/// From a collector's address, with or without the path for traces.
fn traces_url(base: &str) -> Parsed<SecretUrl> {
    let base: SecretUrl = base.trim().parse()?;
    let (address, query) =
        base.expose().split_at(base.expose().find(['?', '#']).unwrap_or(base.expose().len()));
    format!("{}{TRACES_PATH}{query}", address.trim_end_matches('/').trim_end_matches(TRACES_PATH)).parse()
}

fn pairs(list: &str) -> Parsed<Vec<(String, String)>> {
    let decoded = |text: &str| percent_decode_str(text.trim()).decode_utf8_lossy().into_owned();
    let pair = |text: &str| match text.split_once('=') {
        Some((key, value)) if !key.trim().is_empty() => Ok((decoded(key), decoded(value))),
        _ => Err("write it like key=value,other=value".to_owned()),
    };
    list.split(',').filter(|text| !text.trim().is_empty()).map(pair).collect()
}

fn headers(list: &str) -> Parsed<Vec<(String, HeaderValue)>> {
    let header = |(name, text): (String, String)| {
        let mut value = name.parse::<HeaderName>().ok().and(HeaderValue::try_from(text).ok())?;
        value.set_sensitive(true);
        Some((name, value))
    };
    let headers: Option<_> = pairs(list)?.into_iter().map(header).collect();
    headers.ok_or("it has a character that no header can hold".into())
}

fn count(text: &str) -> Parsed<usize> {
    let count = text.parse().ok().filter(|count| (1..=10_000_000).contains(count));
    count.ok_or("write a whole number from 1 to 10000000".into())
}

fn milliseconds(text: &str) -> Parsed<Duration> {
    count(text).map(|count| Duration::from_millis(count as u64)).map_err(|why| why + ", in milliseconds")
}

fn ratio(text: &str) -> Parsed<f64> {
    text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)).ok_or("write a number from 0 to 1".into())
}

fn is_gzip(text: &str) -> Parsed<bool> {
    match &*text.to_ascii_lowercase() {
        "gzip" => Ok(true),
        "none" => Ok(false),
        _ => Err("write gzip or none".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_path_for_traces_is_added_once() {
        for (base, url) in [
            ("http://c:4318", "http://c:4318/v1/traces"),
            ("http://c:4318/v1/traces/", "http://c:4318/v1/traces"),
            ("https://u:p@c/otlp/?key=1", "https://u:p@c/otlp/v1/traces?key=1"),
        ] {
            assert_eq!(traces_url(base).unwrap().expose(), url);
        }
    }
}
