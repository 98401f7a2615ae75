//! The `bmtrain` program.

fn main() -> std::process::ExitCode {
    bmtrain::__main()
}
