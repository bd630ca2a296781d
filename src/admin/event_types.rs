//! The catalogue of event types.

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::{Answer, Caller, Params};
use crate::config::Registration;
use crate::event::Code;
use crate::format::{self, EventType};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CatalogueQuery {
    pub format: Option<String>,
}

/// The configured event types, and the built-in ones of one format or of all. A tenant's default is its format.
#[utoipa::path(
    get, path = "/v1/event-types", operation_id = "event_types", params(CatalogueQuery),
    responses((status = OK, description = "Done", body = Vec<EventType>)),
)]
pub async fn list(caller: Caller, Params(query): Params<CatalogueQuery>) -> Answer<Vec<EventType>> {
    let format = query
        .format
        .as_deref()
        .map(format::named)
        .transpose()
        .map_err(|why| Code::InvalidField.because(why))?;
    let config = caller.daemon.config();
    let format = match format {
        None if !caller.is_operator() => Some(Registration::default().format(&config)?),
        format => format,
    };
    Ok(Json(config.catalogue.types(format).into_iter().cloned().collect()))
}
