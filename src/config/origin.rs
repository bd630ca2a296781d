//! Where an endpoint was defined: in the config, or while the daemon ran.

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    #[serde(rename = "config")]
    File,
    Api,
}
