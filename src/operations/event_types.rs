//! The catalogue of event types.

use serde::Deserialize;
use utoipa::IntoParams;

use super::{Caller, Right};
use crate::event::{Code, Refusal};
use crate::format::{self, Catalogue, EventType};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CatalogueQuery {
    pub format: Option<String>,
    /// Gives the list as this tenant gets it.
    pub tenant: Option<String>,
}

/// The configured event types, and the built-in ones of one format or of all. A tenant's default is its format.
pub fn list(caller: &Caller, query: CatalogueQuery) -> Result<Vec<EventType>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let format = query
        .format
        .as_deref()
        .map(format::named)
        .transpose()
        .map_err(|why| Code::InvalidField.because(why))?;
    let config = scope.daemon.config();
    let is_for_tenant = scope.narrow(query.tenant)?.is_some();
    let format = match format {
        None if is_for_tenant => config.tenant_formats()?.first().copied(),
        format => format,
    };
    Ok(config.catalogue.types(format).into_iter().cloned().collect())
}

/// With each format's built-in types, for choosing among them.
pub fn catalogue(caller: &Caller) -> Result<Catalogue, Refusal> {
    Ok(caller.admit(Right::Read)?.daemon.config().catalogue.clone())
}
