use std::process::ExitCode;

fn main() -> ExitCode {
    svalinn::run(std::env::args_os())
}
