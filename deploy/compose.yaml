# One robot, named arm, with its broker. docs/deploy.md says how to fill the folder `local`.
name: kinself

x-program: &program
  build: {context: .., dockerfile: deploy/Containerfile}
  restart: unless-stopped
  depends_on: [broker]
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  configs: [{source: settings, target: /etc/kinself/arm.toml}]

x-login: &login
  KINSELF_CONFIG: /etc/kinself/arm.toml
  KINSELF_BROKER: mqtt://broker:1883
  KINSELF_PASSWORD_FILE: /run/secrets/password

services:
  broker:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./local/mosquitto:/etc/mosquitto/kinself:ro"]
    command: [mosquitto, -c, /etc/mosquitto/kinself/mosquitto.conf]

  agent:
    <<: *program
    command: [run]
    environment: {<<: *login, KINSELF_USERNAME: arm.agent}
    secrets: [{source: agent, target: password}]
    volumes: ["state:/var/lib/kinself"]

  arm:
    <<: *program
    command: [arm]
    environment: {<<: *login, KINSELF_USERNAME: arm.arm}
    secrets: [{source: arm, target: password}]
    devices: ["${SERVO_PORT:-/dev/ttyACM0}"]
    group_add: [dialout]
    volumes: ["arm-state:/var/lib/kinself"]

  camera:
    <<: *program
    command: [camera]
    environment: {<<: *login, KINSELF_USERNAME: arm.camera}
    secrets: [{source: camera, target: password}]
    devices: ["${CAMERA_DEVICE:-/dev/video0}"]
    group_add: [video]
    volumes: ["./local/camera.yaml:/etc/kinself/camera.yaml:ro", "camera-state:/var/lib/kinself"]

  home-assistant:
    <<: *program
    profiles: [home-assistant]
    command: [home-assistant]
    environment: {<<: *login, KINSELF_USERNAME: arm.home-assistant}
    secrets: [{source: home-assistant, target: password}]

configs:
  settings: {file: local/arm.toml}

secrets:
  agent: {file: local/passwords/arm.agent}
  arm: {file: local/passwords/arm.arm}
  camera: {file: local/passwords/arm.camera}
  home-assistant: {file: local/passwords/arm.home-assistant}

volumes:
  state:
  arm-state:
  camera-state:
