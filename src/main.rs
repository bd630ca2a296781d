fn main() -> std::process::ExitCode {
    hookspool::cli::main()
}
