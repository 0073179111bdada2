fn main() -> std::process::ExitCode {
    gemel::main()
}
