//! libpq's password file: lines of `host:port:database:user:password`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::settings::{DEFAULT_FOLDER, Settings};
use super::socket::Host;

/// The password for this host, or why there is none. Blocks on the disk.
pub fn password(settings: &Settings, host: &Host) -> Result<String, String> {
    if let Some(password) = &settings.password {
        return Ok(password.clone());
    }
    let path = settings.passfile.as_ref().ok_or("there is no password file")?;
    let unusable = |why: String| format!("{} is not used: {why}", path.display());
    let metadata = path.metadata().map_err(|error| unusable(error.to_string()))?;
    if !metadata.is_file() || metadata.permissions().mode() & 0o077 != 0 {
        return Err(unusable("it must be a plain file with mode 0600 or less".into()));
    }
    let bytes = fs::read(path).map_err(|error| unusable(error.to_string()))?;
    let text = crate::basics::text::decode(&bytes).map_err(unusable)?;
    let name = if host.name == DEFAULT_FOLDER { "localhost" } else { &host.name };
    find(&text, [name, &host.port.to_string(), &settings.database, &settings.user])
        .ok_or(format!("{} has no line for this host, port, database and user", path.display()))
}

fn find(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in wanted {
            line = match line.strip_prefix("*:") {
                Some(rest) => rest,
                None => Some(first_field(line)).filter(|(field, _)| field == wanted)?.1?,
            };
        }
        Some(first_field(line).0)
    })
}

/// Without its backslashes, and what follows its colon.
fn first_field(line: &str) -> (String, Option<&str>) {
    let (mut field, mut rest) = (String::new(), line.chars());
    while let Some(next) = rest.next() {
        match next {
            ':' => return (field, Some(rest.as_str())),
            '\\' => field.push(rest.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    use super::find;

    #[test]
    fn the_first_line_that_matches_gives_the_password() {
        let text = "#*:*:*:*:comment\r\ndb:5432:app\r\n\\:\\:1:*:*:ann:six\r\n\\*:*:*:*:star\r\n\
                    db:5432:app:ann:a\\:b\\\\c:ignored\r\ndb:*:*:*:other\r\n";
        assert_eq!(find(text, ["db", "5432", "app", "ann"]).unwrap(), "a:b\\c");
        assert_eq!(find(text, ["db", "5433", "app", "ann"]).unwrap(), "other");
        assert_eq!(find(text, ["::1", "5432", "app", "ann"]).unwrap(), "six");
        assert_eq!(find(text, ["elsewhere", "5432", "app", "ann"]), None);
    }
}
