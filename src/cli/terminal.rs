//! Questions on the terminal.

use std::io::{IsTerminal, Write};

use super::Failure;

const TRIES: usize = 3;

pub fn say(text: &str) -> Result<(), Failure> {
    Ok(writeln!(std::io::stderr(), "{text}")?)
}

pub fn ask(question: &str, is_secret: bool) -> Result<String, Failure> {
    if is_secret && std::io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password(format!("{question}: "))?);
    }
    write!(std::io::stderr(), "{question}: ")?;
    let mut answer = String::new();
    match std::io::stdin().read_line(&mut answer)? {
        0 => Err("the input ended, so nothing was written".into()),
        _ if is_secret => Ok(answer.trim_end_matches(['\r', '\n']).to_owned()),
        _ => Ok(answer.trim().to_owned()),
    }
}

/// A person gets a few tries. A script gets one, or its next answer would go to this question.
pub async fn persist<T>(
    mut attempt: impl AsyncFnMut() -> Result<T, Failure>,
) -> Result<T, Failure> {
    for _ in 1..TRIES {
        match attempt().await {
            Err(cause) if std::io::stdin().is_terminal() => say(&cause.to_string())?,
            result => return result,
        }
    }
    attempt().await
}
